"""Eigenvectors of covariance matrices, against NumPy."""

import numpy as np
import pytest
import torch
from support import assert_close, randn

from torch_nlm import ops


@pytest.mark.parametrize(("order", "rank"), [(1, 1), (3, 3), (3, 1), (4, 0), (9, 9), (34, 20)])
def test_they_are_numpys(search_kernel, dtype, order, rank):
    sizes = torch.tensor([1e-12, 1e3], dtype=torch.float64).view(2, 1, 1)
    factors = randn(2, order, rank).double() * 0.8 ** torch.arange(rank)
    matrices = factors @ factors.mT
    values, vectors = ops.eigenvectors((sizes * matrices).to(search_kernel, dtype))
    values, vectors = values.cpu().double() / sizes[..., 0], vectors.cpu().double()
    tolerance = 300 * torch.finfo(dtype).eps
    scale = max(1, float(matrices.abs().max()))
    assert_close(values, torch.tensor(np.linalg.eigvalsh(matrices)).flip(-1), tolerance * scale)
    assert_close(vectors @ vectors.mT, torch.eye(order).expand(2, -1, -1), tolerance)
    assert_close(vectors.mT @ (values[..., None] * vectors), matrices, tolerance * scale)


@pytest.mark.parametrize("order", [3, 9])
def test_every_backend_gives_a_vector_the_same_sign(search_kernel, order):
    axes = torch.linalg.qr(randn(8, order, order).double())[0]
    matrices = axes.mT @ (torch.arange(order, 0.0, -1)[:, None] * axes)
    signs = (axes @ (1 / torch.arange(1.0, order + 1).double())).sign()
    assert_close(ops.eigenvectors(matrices.to(search_kernel))[1], axes * signs[..., None], 1e-10)
