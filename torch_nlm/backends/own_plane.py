"""The plane that the native kernels' divergence terms start from: `own` in csrc/nlm.h."""

from torch import Tensor

from .contract import Window


def own_plane(window: Window, basis: Tensor | None) -> Tensor:
    """Each pixel's features times their slope in that pixel, leaving mirrored copies aside."""
    guide = window.guide
    if basis is not None:
        depth, height, width = basis.shape[3:]
        return basis[..., depth // 2, height // 2, width // 2].mT @ guide.flatten(2)
    tap = 1.0
    for axis, taps in enumerate(window.taps, start=2):
        guide = guide.narrow(axis, len(taps) // 2, window.values.shape[axis])
        tap *= taps[len(taps) // 2]
    return guide * tap
