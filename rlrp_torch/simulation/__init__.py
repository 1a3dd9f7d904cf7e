"""Made-up data: scenes with known parts, and the degradations applied to them."""
