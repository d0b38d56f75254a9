"""This is a regular package, so that benchmarks/video.py cannot hide it."""
