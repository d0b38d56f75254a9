"""Patch projection against the oracle."""

import oracle
import pytest
import torch
from support import TOLERANCE, assert_close, rand

from torch_nlm import ops


@pytest.mark.parametrize(
    ("size", "patch", "channels", "components"),
    [
        ((1, 1, 1), (1, 7, 7), 1, 1),
        ((1, 35, 65), (1, 5, 3), 1, 6),
        ((1, 17, 33), (1, 3, 3), 3, 11),
        ((3, 5, 9), (3, 1, 5), 2, 7),
        ((1, 4, 70), (1, 2, 4), 1, 2),
    ],
)
def test_projection_and_its_gradient(kernel, dtype, size, patch, channels, components):
    padded = [n + side - 1 for n, side in zip(size, patch, strict=True)]
    image = rand(2, channels, *padded).requires_grad_()
    basis = rand(2, components, channels, *patch, seed=1) - 0.5
    pairs = zip(image, basis, strict=True)
    expected = torch.stack(
        [b.flatten(1) @ oracle.patches(x, patch, padded=True).flatten(1).T for x, b in pairs]
    )
    given = image.detach().to(kernel, dtype).requires_grad_()
    actual = ops.project(given, basis.to(kernel, dtype)).flatten(2)
    assert_close(actual, expected, TOLERANCE[dtype])
    outer = rand(*expected.shape, seed=2)
    gradients = (
        torch.autograd.grad(actual, given, outer.to(actual)),
        torch.autograd.grad(expected, image, outer),
    )
    assert_close(gradients[0][0], gradients[1][0], TOLERANCE[dtype])


def test_opcheck(device):
    arguments = rand(2, 2, 1, 6, 7).to(device).requires_grad_(), rand(2, 3, 2, 1, 3, 3).to(device)
    assert set(torch.library.opcheck(torch.ops.torch_nlm.project.default, arguments).values()) == {
        "SUCCESS"
    }
