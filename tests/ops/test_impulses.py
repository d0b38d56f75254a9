"""The search for impulses, against a loop over the pixels."""

import numpy as np
import pytest
import torch
from ops.test_fused import make_batch, randn
from support import TOLERANCE, assert_close, rand

from torch_nlm.noise import impulses
from torch_nlm.noise.level_function import NoiseLevelFunction

KNOTS, STEPS = np.linspace(-9, 9, 6), [(0, 1), (1, 0), (1, 1), (1, -1)]
NEAR = np.pad(np.ones((3, 3), bool), 1) & (np.arange(25) != 12).reshape(5, 5)


def squares(plane):
    rows, columns = (np.r_[2, 2, :n, n - 3, n - 3].clip(0, n - 1) for n in plane.shape)
    return np.lib.stride_tricks.sliding_window_view(plane[rows][:, columns], (5, 5))


def judged(square, sigma_at, skew, rank, sigmas, textures, height, more_sigmas=0, more_height=0):
    """Return the distance, how far the pixel passes its limits, and the pixels that are like it."""

    def ring(y, x):
        return np.median([square[2 + a, 2 + b] for a, b in ((y, x), (-y, -x), (x, -y), (-x, y))])

    centre, ranked = square[2, 2], np.sort(square[NEAR])
    middle = np.clip(ring(0, 1), ranked[2], ranked[5])
    distance, spread = centre - middle, ranked[6] - ranked[1]
    sigma = sigma_at(middle + max(distance, 0) / 4) * (
        1 + 2 / 3 * abs(skew) * (skew * distance > 0)
    )
    spill = np.sign(distance) * (ring(0, 1) - np.mean([ring(1, 1), ring(0, 2), ring(2, 2)]))
    most = min(0.11 * abs(distance), 0.05 * abs(distance) + 2 * sigma)
    beyond = max(centre - ranked[7 - rank], ranked[rank] - centre)
    passes = beyond > sigmas * sigma + textures * max(spread - 2 * sigma, 0) and spread * sigma > 0
    passes &= spill < most + more_sigmas * sigma + more_height * abs(distance)
    alike = (square - middle) * np.sign(distance) > height * abs(distance)
    return distance, beyond * passes, alike


def is_stroke(alike, is_crowded):
    outer = [place for place in np.argwhere(alike) if abs(place - 2).max() == 2]
    leads_on = any(abs(a - b).max() == 1 for a in np.argwhere(alike & NEAR) for b in outer)
    is_line = any(alike[2 + y, 2 + x] and alike[2 - y, 2 - x] for y, x in STEPS)
    return is_line or (leads_on and not is_crowded)


def by_loop(plane, variance, skew, factor, valid):
    def judge(every, at, *limits):
        def sigma_at(value):
            return factor[at] * valid[at] * np.interp(value, KNOTS, variance) ** 0.5

        return judged(every[at], sigma_at, skew, *limits)

    sizes, every, mirrored = np.zeros_like(plane), squares(plane), np.pad(plane, 1, "reflect")
    for y, x in np.ndindex(plane.shape):
        low, high = np.sort(np.delete(mirrored[y : y + 3, x : x + 3], 4))[[1, 6]]
        if abs(plane[y, x] - (low + high) / 2) > 3.5 * (high - low) > 0:
            distance, beyond, alike = judge(every, (y, x), 1, 6, 3, 0.3)
            sizes[y, x] = distance * (beyond > 0 and alike.sum() == 1)
    sure = [tuple(place) for place in np.argwhere(sizes)]
    regular = {(y, x) for y, x in sure for p in range(3, 7) if {(y + p, x), (y, x + p)} & {*sure}}
    cells, image = np.argwhere(np.ones(-(-np.array(plane.shape) // 8))), plane - sizes
    for is_repeated in (False, True):
        every = squares(image)
        for cell in cells:
            near = [place for place in sure if abs(np.array(place) // 8 - cell).max() <= 3]
            is_crowded = len(near) > 0.3 * (abs(cells - cell).max(1) <= 3).sum()
            box = np.s_[8 * cell[0] : 8 * cell[0] + 8, 8 * cell[1] : 8 * cell[1] + 8]
            if len(near) < 3 or (is_repeated and not is_crowded):
                continue
            if len(regular & {*near}) > 0.4 * len(near) + 1:
                image[box] = plane[box]
                continue
            least = 0.25 * np.exp(np.mean([np.log(abs(sizes[place])) for place in near]))
            for at in map(tuple, 8 * cell + np.argwhere(np.ones_like(plane[box]))):
                if np.ptp(every[at]) > least:
                    distance, beyond, alike = judge(every, at, 2, 3, 0.3, 0.55, 1.5, 0.15)
                    image[at] -= distance * (beyond > least and not is_stroke(alike, is_crowded))
    return image


@pytest.mark.parametrize("size", [(1, 19, 150), (2, 9, 8), (1, 1, 2)], ids=str)
@pytest.mark.parametrize("is_mapped", [False, True])
def test_against_a_loop(kernel, dtype, size, is_mapped):
    """The impulses are crowded at the left and sparse at the right, where a grid of dots lies."""
    density = 0.07 * torch.linspace(1, -0.5, size[2]).clamp_min(0.02)
    spikes = randn(2, 2, *size, seed=1) * (rand(2, 2, *size, seed=2) < density)
    spikes[0, 0, :, 2::4, 125::4] = 1
    image = (0.5 + 0.02 * randn(2, 2, *size) + spikes).to(dtype).double()
    variance, skew = 4e-4 * (1 + rand(2, 2, 6, seed=3)), rand(2, 2, seed=4) - 0.5
    factor = 0.5 + rand(2, 1, *(size if is_mapped else (1, 1, 1)), seed=5)
    valid = (rand(2, 1, *size, seed=6) > 0.2 * is_mapped).double()
    like = (kernel, dtype)
    nlf = NoiseLevelFunction(torch.tensor(KNOTS).expand(2, 2, 6).to(*like), variance.to(*like))
    batch = make_batch(image, factor, like, valid if is_mapped else None)
    actual = impulses.replaced(batch, nlf, skew.to(*like))

    expected = image.clone()
    for b, c, z in np.ndindex(2, 2, size[0]):
        maps = factor.expand_as(valid)[b, 0, z], valid[b, 0, z]
        parts = (each.numpy() for each in (image[b, c, z], variance[b, c], skew[b, c], *maps))
        expected[b, c, z] = torch.from_numpy(by_loop(*parts))
    assert_close(actual, expected, TOLERANCE[dtype])
    assert size[2] < 100 or (expected != image).sum() > 50
