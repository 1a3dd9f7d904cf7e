"""Scripts behind every table and figure, run from the root as `python -m experiments.NAME`."""
