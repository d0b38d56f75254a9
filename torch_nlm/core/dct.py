"""The discrete cosine transform, as matrices."""

import math

import torch
from torch import Tensor

from .. import ops
from .checks import Size3


def dct_matrix(n: int, like: Tensor) -> Tensor:
    """Return the orthonormal DCT-II, with one frequency per row."""
    k = torch.arange(n, device=like.device, dtype=ops.widest_type(like.device))
    rows = torch.cos(math.pi / n * k[:, None] * (k + 0.5))
    return (rows / rows.norm(dim=1, keepdim=True)).to(like.dtype)


def patch_dct(patch: Size3, like: Tensor) -> Tensor:
    """Return the DCT matrix for a flattened patch."""
    z, y, x = (dct_matrix(side, like) for side in patch)
    return torch.kron(torch.kron(z, y), x)
