"""One file for each kind of plan: its pilot, its engine and its gradient."""
