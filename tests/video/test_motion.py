"""The flow, against motion that is known."""

import numpy as np
import pytest
import torch
from scipy import ndimage
from support import noisy, photo

from torch_nlm.video import flow as flows
from torch_nlm.video.planes import CELL
from torch_nlm.video.shots import InputFrame, shots
from torch_nlm.video.windows import windows

SIDE = 160


def found(own, other, device="cpu"):
    """In pixels: (2, rows, columns)."""
    (shot,) = map(
        list, shots([InputFrame(other.to(device)), InputFrame(own.to(device))], None, steps=2)
    )
    return CELL * shot[1].back[0].cpu()


def moved(across, down):
    """Two views of gravel, and the first one's pixels lie so much further on in the second."""
    scene = photo("gravel", 300, 0, 0)[0].numpy()
    rows, columns = np.mgrid[:SIDE, :SIDE] + 70.0
    first = ndimage.map_coordinates(scene, [rows + down, columns + across], order=3)
    return noisy(torch.tensor(first)[None], 0.03, 1), noisy(photo("gravel", SIDE, 70, 70), 0.03, 2)


@pytest.mark.parametrize("step", [(0, 0), (0.4, -0.7), (-8, 3.25), (20.5, 11)])
def test_a_pan_is_found_to_a_tenth_of_a_pixel(step, device):
    error = found(*moved(*step), device) - torch.tensor(step).view(2, 1, 1)
    assert error[:, 8:-8, 8:-8].norm(dim=0).mean() < 0.1


def test_motion_that_differs_over_the_frame():
    rows, columns = np.mgrid[:SIDE, :SIDE] / SIDE
    across, down = 4 * np.sin(4 * rows), 5 * (columns - 0.5)
    truth = torch.tensor(np.stack([across, down])).float()
    error = found(*moved(across, down)) - torch.nn.functional.avg_pool2d(truth, CELL)
    assert error[:, 3:-3, 3:-3].norm(dim=0).mean() < 0.25


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_it_has_no_units(unit):
    frames = moved(1.5, -2)
    assert (found(*(unit * x for x in frames)) - found(*frames)).abs().max() < 0.01


def test_noise_alone_hardly_moves():
    blank = torch.full((1, SIDE, SIDE), 0.5)
    assert found(noisy(blank, 0.1, 1), noisy(blank, 0.1, 2)).abs().mean() < 1


def test_a_flow_followed_by_its_inverse_stands_still():
    rows, columns = torch.meshgrid(torch.arange(30.0), torch.arange(40.0), indexing="ij")
    flow = torch.stack([2 + 0.05 * rows, (columns / 9).sin()])[None]
    assert flows.followed_by(flow, flows.inverted(flow))[..., 5:-5, 5:-5].abs().max() < 0.01


@pytest.mark.parametrize("count", range(7))
def test_windows(count):
    expected = [(list(range(max(0, i - 2), min(count, i + 4))), min(i, 2)) for i in range(count)]
    assert list(windows(range(count), 2, 3)) == expected
