"""The check of a result against its input, against its definition in SciPy."""

import numpy as np
import pytest
import torch
from ops.test_fused import make_batch, randn
from ops.test_resizing import enlarging, halving
from scipy import ndimage
from support import TOLERANCE, assert_close, rand

from torch_nlm.methods import consistency as limits
from torch_nlm.methods import pyramid


def ramp(x, ends):
    return np.interp(x, ends, (0, 1))


def mixed(start, end, weight):
    return start + weight * (end - start)


def by_scipy(removed, scene, dims, is_change):
    """Return what is put back into one (C, D, H, W) image."""
    axes, channels = range(4 - dims, 4), len(removed)
    is_many, window = channels >= 8, limits._WINDOW[dims]

    def resized(x, matrix, shape):
        for axis in axes:
            x = np.moveaxis(np.tensordot(matrix(shape[axis]).numpy(), x, (1, axis)), 0, axis)
        return x

    def correlated(x, taps):
        for axis in axes:
            x = ndimage.correlate1d(x, np.array(taps, float), axis, mode="constant")
        return x

    def mean(x):
        return correlated(x, [1] * window) / correlated(np.ones_like(x), [1] * window)

    def together(squares):
        variance = 2 / 9 / (min(channels, 32) if is_many else channels / 2)
        return (np.cbrt(squares.mean(0)) - 1 + variance) / variance**0.5

    levels = [[removed, scene, removed**2, removed**3]]
    for _ in range(limits._OCTAVES[dims]):
        levels.append([resized(each, halving, each.shape) for each in levels[-1]])
    _, background, square, cube = levels[-1]
    skew = abs(cube) / (square + 1e-18) ** 1.5
    state = [
        0 * skew,
        0 * skew,
        ramp(skew, limits._SKEWED) + ramp(skew, limits._VERY_SKEWED),
        background,
    ]
    for at in range(len(levels) - 2, 0, -1):
        own, picture, square, _ = levels[at]
        found, variance, weight, background, above, picture_above = (
            resized(each, enlarging, own.shape) for each in (*state, *levels[at + 1][:2])
        )
        missing, kept = (
            correlated(x, [0.25, 0.5, 0.25]) for x in (own - found, picture - background)
        )
        power = mean(square)
        band = (
            mean(abs(own - above)) ** 2
            * np.pi
            / 2
            / limits._IN_BAND[dims][at - 1]
            / limits._BY_CHANCE
        )
        variance = np.max([mixed(power, band, limits._EXCESS), power, variance], 0) + 1e-18
        noise = variance * limits._IN_BLURRED[dims][at - 1]
        sigma = np.sqrt(
            noise * np.maximum(1, limits._NEAREST * (square - own**2) / (power + 1e-18))
        )
        isolated = limits._ISOLATED_CHANGE if is_change else limits._ISOLATED
        counts = ramp(abs(kept) / (mean(abs(kept)) + 1e-18), isolated)
        counts *= 1 - ramp(
            (abs(kept) - limits._PER_MISSING * abs(missing)) / sigma, limits._WELL_KEPT
        )
        whole = missing + limits._KEPT_WEIGHT * counts * kept
        score = np.maximum(abs(missing), abs(whole)) / sigma
        if channels > 1:
            score = np.maximum(score, together(((missing if is_many else whole) / sigma) ** 2))
        gate = ramp(score + limits._PER_OCTAVE * (at - 1), limits._STANDS_OUT)
        gate = np.minimum(mixed(gate, correlated(gate, [1, 1, 1]), limits._WIDENING), 1)

        broad = (
            (mean(missing * kept) / (mean(kept**2) + noise)).clip(-1, 1)
            * kept
            * (at > 1 and not is_many)
        )
        is_correlated = ramp(variance / (power + 1e-18), limits._CORRELATED)
        if at == len(levels) - 2:
            broad = mixed(
                broad, own + limits._SHARPENING_OF_LIGHT * (own - missing), weight.clip(0, 1)
            )
            is_correlated, weight = is_correlated * (2 - weight).clip(0, 1), 0 * weight
        rest, most, handed_on = (
            own - found,
            limits._RESHAPING * abs(found),
            np.maximum(gate, weight),
        )
        if not is_many:
            rest, handed_on = rest + limits._SHARPENING * (rest - missing), gate
            weight = (limits._INHERITED * weight).clip(0, 1)
            if not is_change:
                most = np.minimum(most, limits._BY_KEPT_DETAIL * abs(picture - picture_above))
        shaped = mixed(broad * (1 - is_correlated), rest.clip(-most, most), weight)
        state = [found + mixed(shaped, rest, gate), variance, handed_on, picture_above]

    found, variance, weight = (resized(each, enlarging, removed.shape) for each in state[:3])
    if not is_many:
        return found
    change = (found * (removed - found) / variance).mean(0) / (
        (found**2 / variance).mean(0) + 1e-18
    )
    found *= 1 + (limits._INHERITED * weight).clip(0, 1) * change.clip(
        -limits._RESHAPING, limits._RESHAPING
    )
    score = together(np.minimum(removed**2 / variance, limits._LOUDEST))
    return mixed(found, removed, ramp(score, limits._ONE_PIXEL))


@pytest.mark.parametrize("size", [(1, 45, 83), (2, 5, 3), (1, 1, 1), (13, 18, 21)], ids=str)
@pytest.mark.parametrize(("channels", "is_change"), [(1, False), (3, True), (8, False)])
def test_against_scipy(kernel, dtype, size, channels, is_change):
    """A spot has lost half of its height. The second image's noise is skewed."""
    dims, shape = 2 + (size[0] > 2), (2, channels, *size)
    spot = torch.zeros(shape).double()
    spot[..., : size[0] // 2 + 1, 6:11, 9:14] = 2.5
    noise = randn(*shape)
    noise[1] = noise[1] ** 2 - 1
    noisy, denoised = spot + noise, spot / 2 + 0.03 * randn(*shape, seed=1)
    valid = (rand(2, 1, *size, seed=2) > 0.1 * is_change).double()
    like, background = (kernel, dtype), 0.03 * randn(*shape, seed=3) * is_change
    batch = make_batch(noisy, None, like, valid if is_change else None, dims)
    given = background.to(*like) if is_change else None
    actual = limits.checked(batch, denoised.to(*like, copy=True), None, given)

    pairs = zip(((noisy - denoised) * valid).numpy(), (denoised - background).numpy(), strict=True)
    found = torch.tensor(np.stack([by_scipy(*pair, dims, is_change) for pair in pairs]))
    assert_close(actual, denoised + found, 5 * TOLERANCE[dtype])
    assert size[1] < 9 or found[0].max() > 0.5


@pytest.mark.parametrize("dims", [2, 3])
def test_its_constants_are_those_of_white_noise(dims):
    smaller = pyramid.halved if dims == 2 else pyramid.halved_volume
    larger = pyramid.enlarged if dims == 2 else pyramid.enlarged_volume
    level = smaller(randn(1, 1, *((1, 1024, 1024) if dims == 2 else (128,) * 3)))
    inside = np.s_[0, 0, slice(None) if dims == 2 else slice(2, -2), 2:-2, 2:-2]
    for in_band, in_blurred in zip(limits._IN_BAND[dims], limits._IN_BLURRED[dims], strict=True):
        band, blurred = level - larger(smaller(level), level), limits.binomial_blur(level, dims)
        assert band[inside].var() == pytest.approx(in_band, rel=0.05)
        assert blurred[inside].var() == pytest.approx(in_blurred, rel=0.08)
        level = smaller(level)
