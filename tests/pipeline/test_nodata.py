"""Which pixels of one value are nodata."""

import numpy as np
import pytest
import torch
from support import noisy, photo, rand

from torch_nlm.core.inputs import prepare
from torch_nlm.noise import Auto
from torch_nlm.pipeline import run
from torch_nlm.pipeline.base import Context, Settings

CLEAN = 0.3 + 0.6 * photo(size=96)
SCATTERED, BARS = (
    (rand(48, 48, seed=1) < 0.04).float().kron(torch.ones(2, 2)) > 0,
    (torch.arange(96) < 9)[:, None].expand(96, 96),
)
RNG = np.random.default_rng(0)


def found(x):
    valid = run.prepare(prepare(x, 2), Context(Settings(Auto())))[0].valid
    return torch.zeros(x.shape[1:], dtype=torch.bool) if valid is None else valid[0, 0, 0] == 0


@pytest.mark.parametrize("where", [SCATTERED, BARS, BARS.T], ids=["scattered", "rows", "columns"])
@pytest.mark.parametrize(("fill", "offset"), [(0, 0), (-9999, 0), (2, 0), (0, -1.2)])
@pytest.mark.parametrize("channels", [1, 3])
def test_holes_are_found_exactly(device, where, fill, offset, channels):
    x = noisy(CLEAN.expand(channels, -1, -1), 0.02) + offset
    x[:, -20:, -20:] += 1.5 * (offset != 0)  # so that zero lies inside the range
    assert torch.equal(found(torch.where(where, fill, x).to(device)).cpu(), where)


@pytest.mark.parametrize(("fill", "is_nodata"), [(-9999, True), (0, False), (2, False)])
def test_single_pixels_are_impulses_unless_they_hold_a_sentinel(fill, is_nodata):
    where = rand(96, 96, seed=1) < 0.04
    assert torch.equal(found(torch.where(where, fill, noisy(CLEAN, 0.02))), where & is_nodata)


NO_HOLES = {
    "clipped noise": noisy(photo(size=96), 0.15).clamp(0, 1),
    "clipped bytes": (255 * noisy(photo(size=96), 0.15)).clamp(0, 255).byte(),
    "counts": torch.tensor(RNG.poisson(CLEAN)).float(),
    "sparse counts": torch.tensor(RNG.poisson(CLEAN / 20)).float(),
    "hard shadows of one path": CLEAN * (rand(96, 96) < 0.5),
    "dim paths": torch.tensor(RNG.gamma(2, size=CLEAN.shape) * (RNG.random(CLEAN.shape) < 0.8)),
    "one black channel": torch.cat([noisy(CLEAN, 0.02), noisy(CLEAN, 0.02) * ~BARS]),
}


@pytest.mark.parametrize("name", NO_HOLES)
def test_measured_zeros_are_no_holes(name):
    assert not found(NO_HOLES[name]).any()
