"""The former shipped network: solvers behind thresholds, and fixed steps after them."""
