"""Denoising a series of frames along their motion. Start reading at stream.py."""
