"""The solver loop, its settings, results and gradients."""
