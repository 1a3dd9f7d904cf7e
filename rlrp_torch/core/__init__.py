"""What every method shares: its base class, inputs and result, tiles and scale."""
