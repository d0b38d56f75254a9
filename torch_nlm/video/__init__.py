"""Denoising a series of frames along their motion. stream.py has the whole way."""
