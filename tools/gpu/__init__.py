"""Stand-ins for a GPU. They count and check; none says anything about time.

`interpreter` runs the kernels' real machine code, and `stand_in` is a torch device with CUDA's
rules that meters what a call asks of the host.
"""
