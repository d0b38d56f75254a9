"""Eigenvectors, by torch. On a GPU this waits for it."""

import torch
from torch import Tensor


def eigenvectors(matrices: Tensor, values: Tensor, vectors: Tensor) -> None:
    rising, columns = torch.linalg.eigh(matrices.double())
    values.copy_(rising.flip(-1))
    vectors.copy_(columns.flip(-1).mT)
