"""Small systems of equations, without the wait for a GPU that torch's LU routines hide."""

import torch
from torch import Tensor


def inverse_of_definite(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Of symmetric (..., n, n): the inverses; and which were positive definite. The others have
    the identity in their place."""
    factor, failure = torch.linalg.cholesky_ex(matrices)
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    factor = torch.where(failure[..., None, None] == 0, factor, identity)
    root = torch.linalg.solve_triangular(factor, identity.expand_as(factor), upper=False)
    return root.mT @ root, failure == 0
