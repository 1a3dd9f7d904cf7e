"""Limits on what models and configurations ask for. They lie far above ordinary use."""

MOST_LAYERS = 10_000  # Also a method's other fixed counts of steps.
MOST_LEVELS, MOST_BLOCKS = 10, 1_000  # Of a U-Net, and of each of its levels.
LARGEST_WINDOW = 512  # Pixels: the side of a window or a patch, or a filter's σ.
MOST_NESTING = 100  # Of YAML, and of a model's header.
LONGEST_YAML = 1_000_000
LONGEST_HEADER = 100_000_000  # As in safetensors.
LARGEST_CROP = 4_096  # Also the side of a generated scene.
MOST_BATCH_PIXELS, MOST_VALIDATION_PIXELS = 2**26, 2**28
MOST_DRAWS = 100_000  # Crops of a batch, validation batches, generated scenes, seeds or trials.
MOST_WORKERS = 256
