"""PPS, PDHG and ADMM, each written once, with their steps and sweeps."""
