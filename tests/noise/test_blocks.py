"""The sample that noise is measured on, and what is measured in it."""

import numpy as np
import pytest
import torch
from support import assert_close, rand, randn

from torch_nlm.core.inputs import prepare
from torch_nlm.core.sampling import quantiles
from torch_nlm.noise import blocks, features, impulses, measures, quiet, spectrum, weights


@pytest.mark.parametrize(
    "size", [(1, 16, 16), (1, 17, 47), (1, 333, 1000), (1, 20, 9000), (40, 100, 75), (3, 512, 512)]
)
def test_the_blocks_are_few_and_flip_with_the_image(size):
    image = torch.arange(np.prod(size), dtype=torch.float64).view(1, 1, *size)
    cut = blocks.cut_blocks(image)
    assert cut.shape[2] <= 1.25 * blocks.MOST_BLOCKS
    for changed in (image.flip(2), image.flip(3), image.flip(4), image.mT):
        assert torch.equal(blocks.cut_blocks(changed).flatten().sort()[0], cut.flatten().sort()[0])


@pytest.mark.parametrize("dims", [2, 3])
@pytest.mark.parametrize("channels", [1, 3])
def test_the_network_sees_no_flip_transpose_scale_shift_or_order_of_channels(dims, channels):
    x = rand(1, channels, *(7, 40, 52)[-dims:]).cumsum(-1) / 9
    x = (x + randn(*x.shape).clamp(-2, 2)).double()

    def summary(x):
        described = features.describe(
            blocks.sample_blocks(*blocks.slices_of(prepare(x, dims), (3, 4)))
        )
        assert described.values.shape[-1] == features.FEATURES
        return weights.trained(x.device, x.dtype).noise(*described[:5]).summary.sort(1).values

    for changed in (x.flip(-1), x.flip(2), x.mT, 7 + 30 * x, x.flip(1)):
        assert_close(summary(changed), summary(x), 1e-6)


def test_the_difference_across_slices_keeps_white_noise_and_drops_a_drifting_scene():
    noise, scene = randn(6, 64, 64), 50 * rand(64, 64) * torch.arange(6).view(-1, 1, 1)
    batch = prepare((scene + noise).double(), 3)
    in_depth = blocks.sample_blocks(*blocks.slices_of(batch, (3, 4))).in_depth * batch.unit
    assert in_depth.std().item() == pytest.approx(1, rel=0.03)


def test_coloured_noise_has_the_spectrum_asked_for():
    # Gentle, since a block's bands overlap and so blur a steep one.
    power = torch.tensor([[[5.0, 4.5, 3.8, 3, 2.2, 1.6, 1.2]]])
    noise = spectrum.coloured(randn(8, 1, 1, 256, 256), power)
    measured = measures.measure_blocks(blocks.cut_blocks(noise))[:7].mean((1, 2, 3))
    torch.testing.assert_close(measured, power[0, 0], rtol=0.15, atol=0)
    assert noise.var().item() == pytest.approx(spectrum.variance(power).item(), rel=0.05)


def test_outliers_are_those_that_sorting_the_neighbours_finds():
    x = (3 * randn(40, 50) ** 3).round().double()
    windows = x.unfold(0, 3, 1).unfold(1, 3, 1).flatten(2)
    neighbours = windows[..., [0, 1, 2, 3, 5, 6, 7, 8]].sort().values
    low, high, centre = neighbours[..., 1], neighbours[..., -2], windows[..., 4]
    spread = high - low
    is_outlier = (spread > 0) & ((centre > high + 3 * spread) | (centre < low - 3 * spread))
    assert is_outlier.sum() > 50
    assert torch.equal(impulses.excess(x), is_outlier * (centre - (low + high) / 2))


def test_quiet_areas_are_found_to_their_edge():
    x = randn(60, 80)
    x[:20], x[40:, 50:] = 5, 0.05 * randn(20, 30)
    frame = prepare(x, 2)
    carries = quiet.carries_noise(frame.with_sigma(frame.level("sigma", 1.0)))[0, 0, 0]
    assert carries[:20].max() == carries[42:, 52:].max() == 0
    assert carries[21:39].min() == carries[21:, :49].min() == 1


def test_quantiles_are_numpys_of_the_usable_values():
    values, usable, shares = rand(3, 50), rand(3, 50, seed=1) > 0.4, (0.0, 0.03, 0.5, 1.0)
    usable[2] = False
    expected = [np.quantile(values[row][usable[row]], shares) for row in range(2)] + [[0] * 4]
    assert_close(quantiles(values, shares, usable), torch.tensor(np.array(expected)), 1e-12)
    assert_close(quantiles(values, shares), torch.tensor(np.quantile(values, shares, 1).T), 1e-12)
