"""What tools/fit_noise.py trains the networks on, and how.

The module for each network makes its `examples` from some pictures, and has its `loss`.
"""
