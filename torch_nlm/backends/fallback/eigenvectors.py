"""The eigenvectors of symmetric matrices, by torch's own routine."""

import torch
from torch import Tensor


def eigenvectors(matrices: Tensor, values: Tensor, vectors: Tensor) -> None:
    """Each vector leans toward (1, 1/2, 1/3, ...).

    Its sign is arbitrary otherwise. But SURE's probe is added along colour axes, so every device
    must choose alike.
    """
    # Other devices than these two may lack float64, or the operator.
    rising, columns = torch.linalg.eigh((matrices if matrices.is_cuda else matrices.cpu()).double())
    lean = (columns / torch.arange(1, len(rising[0]) + 1, device=rising.device)[:, None]).sum(1)
    columns = columns.where(lean[:, None] >= 0, -columns)
    values.copy_(rising.flip(-1).to(matrices.dtype))
    vectors.copy_(columns.flip(-1).mT.to(matrices.dtype))
