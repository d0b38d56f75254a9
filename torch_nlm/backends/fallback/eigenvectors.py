"""Eigenvectors, by torch. On a GPU this waits for it."""

import torch
from torch import Tensor


def eigenvectors(matrices: Tensor, values: Tensor, vectors: Tensor) -> None:
    # Other devices may lack float64, or the op.
    rising, columns = torch.linalg.eigh((matrices if matrices.is_cuda else matrices.cpu()).double())
    values.copy_(rising.flip(-1).to(values.dtype))
    vectors.copy_(columns.flip(-1).mT.to(vectors.dtype))
