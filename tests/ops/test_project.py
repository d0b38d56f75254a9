"""Patch projection against the oracle."""

import oracle
import pytest
import torch
from support import TOLERANCE, assert_close, rand

from torch_nlm import ops
from torch_nlm.methods import pca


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


@pytest.mark.parametrize(
    ("size", "patch"), [((1, 35, 65), (1, 5, 3)), ((1, 2, 1), (1, 7, 7)), ((3, 5, 9), (3, 1, 5))]
)
def test_patches_around_each_pixel_are_mirrored(kernel, dtype, size, patch):
    image, basis = rand(2, 2, *size), rand(1, 6, 2, *patch, seed=1) - 0.5
    expected = [basis[0].flatten(1) @ oracle.patches(x, patch).flatten(1).T for x in image]
    shared = basis.to(kernel, dtype).expand(2, *basis.shape[1:])
    actual = pca.coordinates(image.to(kernel, dtype), shared)
    assert_close(actual.flatten(2), torch.stack(expected), TOLERANCE[dtype])


def test_opcheck(device):
    arguments = rand(2, 2, 1, 6, 7).to(device).requires_grad_(), rand(2, 3, 2, 1, 3, 3).to(device)
    assert set(torch.library.opcheck(torch.ops.torch_nlm.project.default, arguments).values()) == {
        "SUCCESS"
    }
