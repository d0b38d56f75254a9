"""Plots and a widget for notebooks. They need the ``plot`` extra.

Each takes the kinds of image that `denoise` takes. Where no axes are given, a last axis of up to
four values is taken for channels.
"""

try:
    from .explaining import explain
    from .exploring import explore
    from .panels import compare, method_noise, principal_patches, psnr
except ModuleNotFoundError as error:
    raise ImportError(
        f'torch_nlm.plot needs {error.name}: pip install "torch-nlm[plot]"'
    ) from error

__all__ = ["compare", "explain", "explore", "method_noise", "principal_patches", "psnr"]
