"""A magnitude's sigma, from the air around its subject."""

import pytest
import skimage.data
import torch
from support import psnr, randn

import torch_nlm as nlm
from torch_nlm.core.inputs import prepare
from torch_nlm.noise import background

SIGMA = 0.05


def magnitude(clean, zero_filled=1):
    """With the noise of a scan that was interpolated by that factor."""
    down, across = (torch.fft.fftfreq(n).abs() <= 0.5 / zero_filled for n in clean.shape[-2:])
    passed = down[:, None] & across
    noise = torch.complex(randn(*clean.shape), randn(*clean.shape, seed=1))
    noise = torch.fft.ifft2(torch.fft.fft2(noise) * passed) / passed.float().mean().sqrt()
    return (clean + SIGMA * noise).abs().float()


def head(side, dims=2, around=0.0):
    radius = torch.stack(torch.meshgrid(*[torch.linspace(-1, 1, side)] * dims, indexing="ij"))
    radius = radius.norm(dim=0)
    return torch.where(radius < 0.8, 0.5 + 0.2 * (14 * radius).sin(), around)


def analyzed(x, **options):
    return nlm.Denoise("fast", noise="rician", spatial_dims=x.ndim).analyze(x, **options)


@pytest.mark.parametrize("zero_filled", [1, 2])
@pytest.mark.parametrize(
    "clean", [head(128), head(40, dims=3), torch.zeros(96, 96)], ids=["slice", "volume", "empty"]
)
def test_sigma_is_right_to_three_percent_and_the_air_is_black(device, clean, zero_filled):
    result = analyzed(magnitude(clean, zero_filled).to(device))
    assert result.noise[0].sigma[0] == pytest.approx(SIGMA, rel=0.03)
    assert result.output.cpu()[clean == 0].mean() < 0.4 * SIGMA  # in the input, 1.25 sigma


def test_not_being_told_sigma_costs_little():
    clean = head(40, dims=3)
    x = magnitude(clean)
    assert psnr(analyzed(x).output, clean) > psnr(analyzed(x, sigma=SIGMA).output, clean) - 0.2


def test_faint_tissue_is_not_taken_for_air():
    clean = head(128, around=1.5 * SIGMA)
    output = analyzed(magnitude(clean)).output
    assert output[clean < 0.1].mean() == pytest.approx(1.5 * SIGMA, rel=0.1)


@pytest.mark.parametrize("name", ["grass", "gravel", "brick", "coins"])
def test_nor_is_a_dark_texture(name):
    clean = torch.tensor(getattr(skimage.data, name)())[:160, :160] / 255
    assert analyzed(magnitude(clean)).noise[0].sigma[0] < 1.25 * SIGMA


@pytest.mark.parametrize("side", [17, 24, 40])
def test_nor_are_a_few_cells_of_a_small_picture(side):
    pictures = [getattr(skimage.data, name)()[:400, :400] for name in ("camera", "grass", "gravel")]
    planes = torch.stack([torch.tensor(picture) for picture in pictures]) / 255
    crops = planes.unfold(1, side, 30).unfold(2, side, 30).reshape(-1, 1, side, side)
    x = magnitude(crops)
    rician, gaussian = (
        torch.tensor([each.sigma[0] for each in nlm.Denoise("fast", noise=noise).analyze(x).noise])
        for noise in ("rician", "gaussian")
    )
    assert (rician / gaussian.clamp_min(SIGMA)).max() < 2


def test_cells_that_overlap_count_once():
    def belief(side):
        frame = prepare(magnitude(torch.zeros(50, 1, side, side)), 2)
        return background.find(frame, SIGMA / frame.unit.view(-1, 1)).belief.mean()

    # 17x17 pixels are 4.5 cells, halfway to full belief, though the four blocks hold 16.
    assert belief(17) < 0.5
    assert belief(32) > 0.9


def test_air_that_was_blanked_says_nothing():
    clean = head(128)
    result = analyzed(magnitude(clean) * (clean > 0))
    assert result.noise[0].sigma[0] == pytest.approx(SIGMA, rel=0.15)


def test_air_between_masked_stripes_gives_a_finite_result():
    x = magnitude(head(128))
    mask = (torch.arange(128) % 16 < 8).expand(128, 128)
    output = analyzed(x, mask=mask).output
    assert torch.equal(output[mask], x[mask])
    assert 0 <= output.min() <= output.max() <= x.max() + SIGMA
