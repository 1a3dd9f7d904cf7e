"""What every other part needs: tensors, buffers, checks, messages and safe writes."""
