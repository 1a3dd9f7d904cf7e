"""Noise: drawing each kind, and estimating it from an observation."""
