"""Working through many files: naming, reading, batching, writing and resuming."""
