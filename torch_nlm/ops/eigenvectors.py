"""The eigenvectors of a batch of covariance matrices, without a wait or a loop on a GPU."""

from torch import Tensor

from .. import backends
from .registry import expect, expect_real, opaque


def eigenvectors(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Of positive semidefinite (..., n, n): falling eigenvalues, and the vectors as rows."""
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
