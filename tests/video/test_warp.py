"""Warping against SciPy's interpolation."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline
from support import assert_close, rand

from torch_nlm.video.warp import warp


def weights(place, length, taps):
    """Of every pixel of a line, whose ends are repeated."""
    knots = np.arange(taps) + math.floor(place) - (taps // 2 - 1)
    of_knots = CubicSpline(knots, np.eye(taps), bc_type="natural")(place)
    return torch.tensor(np.bincount(knots.clip(0, length - 1), of_knots, length))


@pytest.mark.parametrize("taps", [2, 6])
@pytest.mark.parametrize("cell", [1, 4])
def test_each_cell_is_read_where_its_step_leads(search_kernel, dtype, cell, taps):
    image, flow = rand(2, 2, 3 * cell, 9 * cell), 5 * rand(2, 2, 3, 9, seed=1) - 2.5
    flow[0, :, 0, :3] = torch.tensor([0, -1, 40])
    expected = torch.empty_like(image)
    for b, y, x in itertools.product(range(2), *map(range, image.shape[2:])):
        across, down = (cell * flow[b, :, y // cell, x // cell]).tolist()
        rows, columns = weights(y + down, 3 * cell, taps), weights(x + across, 9 * cell, taps)
        expected[b, :, y, x] = rows @ image[b] @ columns
    actual = warp(image.to(search_kernel, dtype), flow.to(search_kernel, dtype), taps)
    assert_close(actual, expected, 1e-5 if dtype == torch.float32 else 1e-12)


@pytest.mark.parametrize("step", [math.nan, math.inf, -math.inf, 1e30])
def test_no_step_leaves_the_image(search_kernel, step):
    image = rand(1, 1, 8, 8).float().to(search_kernel)
    corner = image[0, 0, -1, -1] if step > 0 else image[0, 0, 0, 0]
    actual = warp(image, image.new_full((1, 2, 2, 2), step), 6)
    assert_close(actual, corner.expand_as(image), 1e-6)


def test_gradient(device):
    image, flow = rand(1, 2, 8, 4).to(device).requires_grad_(), rand(1, 2, 2, 1).to(device)
    # On a GPU, torch's own gradient of a gather adds in any order.
    assert torch.autograd.gradcheck(lambda x: warp(x, flow, 6), (image,), nondet_tol=1e-14)


def test_cells_must_be_whole():
    with pytest.raises(ValueError, match="whole cells"):
        warp(rand(1, 1, 8, 9), rand(1, 2, 2, 2), 2)
