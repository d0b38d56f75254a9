"""The eigenvectors of symmetric matrices, by torch's own routine."""

import torch
from torch import Tensor


def eigenvectors(matrices: Tensor, values: Tensor, vectors: Tensor) -> None:
    # Other devices than these two may lack float64, or the operator.
    rising, columns = torch.linalg.eigh((matrices if matrices.is_cuda else matrices.cpu()).double())
    values.copy_(rising.flip(-1).to(matrices.dtype))
    vectors.copy_(columns.flip(-1).mT.to(matrices.dtype))
