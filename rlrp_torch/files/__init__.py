"""Reading and writing images, kernels, text and models."""
