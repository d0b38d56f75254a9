"""What tools/fit_noise.py trains the networks on, and how. A module for each network makes its
`examples` from a shard of pictures, and has its `loss`."""
