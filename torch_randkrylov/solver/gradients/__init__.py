"""Backward passes of a solve: through the steps taken, or through its optimality."""
