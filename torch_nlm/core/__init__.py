"""The maths under the modules, on tensors of axes (batch, channel, depth, height, width)."""
