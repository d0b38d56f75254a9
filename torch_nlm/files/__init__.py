"""Denoising files and folder trees: what ``torch-nlm denoise`` does, callable from Python."""

from .job import denoise_files
from .results import FileResult

__all__ = ["FileResult", "denoise_files"]
