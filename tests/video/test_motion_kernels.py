"""The steps that refine a flow, against NumPy and SciPy."""

import math

import numpy as np
import pytest
import torch
from scipy import ndimage
from support import TOLERANCE, assert_close, rand, randn

from torch_nlm.video.planes import blurred
from torch_nlm.video.refining import gradient_products


@pytest.mark.parametrize("side", [3, 5, 9])
@pytest.mark.parametrize("size", [(1, 1), (2, 70), (67, 5)])
def test_a_blur_repeats_the_border(search_kernel, dtype, side, size):
    x = rand(2, 3, *size)
    taps = np.array([math.comb(side - 1, tap) for tap in range(side)]) / 2 ** (side - 1)
    expected = ndimage.convolve(x.numpy(), np.outer(taps, taps)[None, None], mode="nearest")
    actual = blurred(x.to(search_kernel, dtype), side)
    assert_close(actual, torch.tensor(expected), TOLERANCE[dtype])


@pytest.mark.parametrize("cells", [(1, 1), (3, 35), (18, 2)])
def test_the_products_of_gradients(search_kernel, dtype, cells):
    own, other = rand(2, 2, 1, 4 * cells[0], 4 * cells[1])
    flow = (0.7 * randn(2, 2, *cells)).to(dtype).double()
    expected = []
    for (mine,), (theirs,), steps in zip(own.numpy(), other.numpy(), flow.numpy(), strict=True):
        places = np.indices(mine.shape) + 4 * steps[::-1].repeat(4, 1).repeat(4, 2)
        r = mine - ndimage.map_coordinates(theirs, places, order=1, mode="nearest")
        y, x = (ndimage.correlate1d(mine, [-2, 0, 2], axis, mode="nearest") for axis in (0, 1))
        products = np.stack([x * x, x * y, y * y, x * r, y * r, r * r])
        expected.append(products.reshape(6, cells[0], 4, cells[1], 4).mean((2, 4)))
    actual = gradient_products(*(each.to(search_kernel, dtype) for each in (own, other, flow)))
    assert_close(actual, torch.tensor(np.stack(expected)), TOLERANCE[dtype])
