"""What every method stands on. Tensors have the axes (batch, channel, depth, height, width)."""
