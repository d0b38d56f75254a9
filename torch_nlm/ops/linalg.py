"""Linear algebra on batches of small matrices, without the waits that torch has on a GPU."""

import torch
from torch import Tensor

from .. import backends
from .registry import expect, expect_real, opaque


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
