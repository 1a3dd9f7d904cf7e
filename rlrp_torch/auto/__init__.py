"""`decompose`: the weights and the solver, chosen from the image."""
