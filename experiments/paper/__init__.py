"""The experiments of Tang and He's paper, one script each. docs/paper.md discusses the results."""
