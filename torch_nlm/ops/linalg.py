"""Linear algebra: small matrices without the waits that torch has on a GPU, and the projection of
every patch on a basis."""

from typing import Any

import torch
from torch import Tensor

from .. import backends
from ..backends.contract import MAX_PATCH
from ..backends.fallback import plain, portable
from ..backends.fallback.sliding import zero_pad
from .modes import is_onnx_export, is_transformed
from .registry import Rules, define, expect, expect_real, expect_sides, opaque, with_derivatives


def inverse_of_definite(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Invert symmetric (..., n, n) matrices, and return which of them were positive definite.

    The others get the identity in place of an inverse.
    """
    factor, failure = torch.linalg.cholesky_ex(matrices)
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    factor = torch.where(failure[..., None, None] == 0, factor, identity)
    root = torch.linalg.solve_triangular(factor, identity.expand_as(factor), upper=False)
    return root.mT @ root, failure == 0


def eigenvectors(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return the falling eigenvalues of positive semidefinite matrices, and the eigenvectors as
    rows."""
    values, vectors = _eigenvectors(matrices.reshape(-1, *matrices.shape[-2:]))
    return values.view(matrices.shape[:-1]), vectors.view(matrices.shape)


def _allocate(matrices: Tensor) -> tuple[Tensor, Tensor]:
    expect_real("matrices", matrices, 3)
    batch, order, _ = matrices.shape
    expect("matrices", matrices, (batch, order, order), matrices)
    return matrices.new_empty(batch, order), matrices.new_empty(batch, order, order)


def _compute(matrices: Tensor) -> tuple[Tensor, Tensor]:
    out = _allocate(matrices)
    if matrices.numel():
        backends.select(matrices.device).eigenvectors(matrices, *out)
    return out


_eigenvectors = opaque("eigenvectors(Tensor matrices) -> (Tensor, Tensor)", _allocate, _compute)


def project(image: Tensor, basis: Tensor) -> Tensor:
    """Correlate (B, C, ...) with (B, d, C, *patch), giving (B, d, ...)."""
    return (portable.project if is_onnx_export() else _differentiable)(image, basis)


def _allocate_projection(image: Tensor, basis: Tensor) -> Tensor:
    expect_real("image", image, 5)
    expect_real("basis", basis, 6)
    patch, components = basis.shape[3:], basis.shape[1]
    expect_sides("the basis's patch", patch, MAX_PATCH, odd=False)
    expect("basis", basis, (image.shape[0], components, image.shape[1], *patch), image)
    size = [n - side + 1 for n, side in zip(image.shape[2:], patch, strict=True)]
    return image.new_empty(image.shape[0], components, *size)


def _compute_projection(image: Tensor, basis: Tensor) -> Tensor:
    out = _allocate_projection(image, basis)
    if out.numel():
        backends.select(image.device).project(image, basis, out)
    return out


def _save(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
    image, basis = inputs
    ctx.save_for_backward(image if basis.requires_grad or is_transformed() else None, basis)
    ctx.backend = backends.forced.get()


def _differentiate(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
    """Both are linear, in operations that can be differentiated again."""
    image, basis = ctx.saved_tensors
    patch, of_image, of_basis = basis.shape[3:], None, None
    if ctx.needs_input_grad[0]:
        padded = zero_pad(grad, [side - 1 for side in patch])
        with backends.forcing(ctx.backend):
            of_image = project(padded, basis.transpose(1, 2).flip(3, 4, 5))
    if ctx.needs_input_grad[1]:
        products = [
            grad.flatten(2) @ view.flatten(2).mT for view in plain.shifted_views(image, patch)
        ]
        of_basis = torch.stack(products, -1).unflatten(-1, patch)
    return of_image, of_basis


_project = define(
    "project(Tensor image, Tensor basis) -> Tensor", _allocate_projection, _compute_projection
)
_differentiable = with_derivatives(_project, Rules(_save, _differentiate, plain.project))
