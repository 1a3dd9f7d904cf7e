"""The three iterations, and their uses: looped, as layers, unrolled and implicit."""
