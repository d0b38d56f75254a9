"""The projection of every patch of a padded image on that image's basis."""

from typing import Any

import torch
from torch import Tensor

from .. import backends
from ..backends.contract import MAX_PATCH
from ..backends.fallback.sliding import zero_pad
from .registry import LIBRARY, define, expect, expect_real, expect_sides


def project(image: Tensor, basis: Tensor) -> Tensor:
    """Correlate (B, C, ...) with (B, d, C, *patch), giving (B, d, ...). The basis is a constant."""
    return _project(image, basis.detach())


def _allocate(image: Tensor, basis: Tensor) -> Tensor:
    expect_real("image", image, 5)
    expect_real("basis", basis, 6)
    patch, components = basis.shape[3:], basis.shape[1]
    expect_sides("the basis's patch", patch, MAX_PATCH, odd=False)
    expect("basis", basis, (image.shape[0], components, image.shape[1], *patch), image)
    size = [n - side + 1 for n, side in zip(image.shape[2:], patch, strict=True)]
    return image.new_empty(image.shape[0], components, *size)


def _compute(image: Tensor, basis: Tensor) -> Tensor:
    out = _allocate(image, basis)
    if out.numel():
        backends.select(image.device).project(image, basis, out)
    return out


def _save(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
    ctx.save_for_backward(inputs[1])
    ctx.backend = backends.forced.get()


def _differentiate(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
    (basis,) = ctx.saved_tensors
    padded = zero_pad(grad, [side - 1 for side in basis.shape[3:]])
    with backends.forcing(ctx.backend):
        return project(padded, basis.transpose(1, 2).flip(3, 4, 5)), None


_project = define("project(Tensor image, Tensor basis) -> Tensor", _allocate, _compute)
torch.library.register_autograd(_project, _differentiate, setup_context=_save, lib=LIBRARY)
