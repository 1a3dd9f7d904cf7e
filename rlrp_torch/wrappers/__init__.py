"""Any method on tiles, on a stack of planes, or at another scale."""
