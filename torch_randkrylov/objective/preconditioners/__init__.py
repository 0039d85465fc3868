"""Ways to the minimizer in fewer steps. None of them changes the objective."""
