"""The networks: the one that ships, and a predictor of maps for unrolled solvers."""
