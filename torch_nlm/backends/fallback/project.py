"""Patch projection as a matrix product, a band of rows at a time."""

from torch import Tensor

from .sliding import budget


def project(image: Tensor, basis: Tensor, out: Tensor) -> None:
    # Not a convolution, which GPUs run in TF32 by default.
    patches = image
    for axis, side in enumerate(basis.shape[3:], start=2):
        patches = patches.unfold(axis, side, 1)
    patches = patches.permute(0, 1, 5, 6, 7, 2, 3, 4)
    rows = max(1, budget(image) // patches[..., 0, 0, :].numel())
    for z in range(out.shape[2]):
        for y in range(0, out.shape[3], rows):
            columns = patches[..., z, y : y + rows, :].flatten(1, 4).flatten(2)
            band = out[:, :, z, y : y + rows]
            band.copy_((basis.flatten(2) @ columns).view(band.shape))
