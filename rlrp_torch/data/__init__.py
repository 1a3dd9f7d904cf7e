"""Image files, noise, degradations, synthetic scenes and quality measures."""
