"""Stand-ins for a GPU. They count and check, but they say nothing about time.

`stand_in` is a torch device with CUDA's rules, which meters what a call asks of the host.
"""
