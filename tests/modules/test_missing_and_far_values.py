"""Fill values, bands of NaN, denormal values and huge offsets cost the rest of an image nothing."""

import warnings

import pytest
import torch
from support import noisy, photo, psnr

import torch_nlm as nlm

CLEAN = photo("camera", 72, 100, 180).double()
X = noisy(CLEAN, 0.05)
CALLS = {
    "NLM": nlm.NLM(5, 9),
    "fast": nlm.Denoise("fast"),
    "balanced": nlm.Denoise(),
    "fitted": lambda x: nlm.Denoise("fast").fit(x)(x),
    "video": lambda x: nlm.denoise_video(torch.stack([x, x]), quality="fast")[0],
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("fill", [torch.finfo(torch.float32).min, 9.96921e36, 1e20])
@pytest.mark.parametrize("rows", [1, 40])
def test_a_fill_value_acts_as_nan_does(device, name, fill, rows):
    x, holed = X.float().to(device).clone(), X.float().to(device).clone()
    x[:, :rows], holed[:, :rows] = fill, torch.nan
    output, expected = CALLS[name](x), CALLS[name](holed)
    assert torch.equal(output[:, :rows], x[:, :rows])
    assert psnr(output[:, rows:], expected[:, rows:].cpu()) > 55


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.complex64], ids=str)
@pytest.mark.parametrize("kind", ["two at the end of the range", "nearly all there", "denormal"])
def test_no_result_turns_to_nan(device, dtype, kind):
    limits, x = torch.finfo(dtype), (X + 1j * X.mT if dtype.is_complex else X).clone()
    if kind == "denormal":
        x *= limits.tiny / 2**8
    else:
        x.view(-1)[: 2 if kind.startswith("two") else -30] = limits.min
    assert nlm.denoise(x.to(device, dtype)).isfinite().all()


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("offset", [1e10, -1e12])
def test_a_huge_offset_costs_float64_nothing(device, name, offset):
    x = X.to(device)
    assert psnr(CALLS[name](x + offset) - offset, CLEAN) > psnr(CALLS[name](x), CLEAN) - 0.1


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("bands", [3, 12])
def test_a_band_of_nan_does_not_stop_the_others(device, name, bands):
    clean = (torch.linspace(0.5, 1, bands)[:, None, None] * CLEAN).float()
    x = noisy(clean, 0.05).to(device)
    x[0] = torch.nan
    output = CALLS[name](x)
    assert output[0].isnan().all()
    allowed = 1.5 if bands == 3 else 0.7  # Three channels are filtered as colours are.
    assert psnr(output[1:], clean[1:]) > psnr(CALLS[name](x[1:]), clean[1:]) - allowed


@pytest.mark.parametrize("nan", [complex("nan"), complex("nan+nanj")])
def test_a_complex_band_of_nan_does_not_stop_the_others(device, nan):
    clean = torch.linspace(0.5, 1, 3)[:, None, None] * CLEAN.float()
    x = torch.complex(noisy(clean, 0.05), noisy(clean, 0.05, seed=1)).to(device)
    x[0] = nan
    output = nlm.denoise(x)
    assert output[0].isnan().all()
    assert psnr(output[1:].real, clean[1:]) > psnr(nlm.denoise(x[1:]).real, clean[1:]) - 1.5


@pytest.mark.parametrize("is_fitted", [False, True])
def test_a_graph_passes_over_a_band_of_nan_but_not_over_an_image_of_it(is_fitted):
    x = noisy(CLEAN.expand(3, 3, -1, -1), 0.05).float()
    module = nlm.Denoise("fast").fit(x) if is_fitted else nlm.NLM(5, 9, h=0.05)
    x[0, 0], x[1] = torch.nan, torch.nan
    output = torch.compile(module, backend="eager", fullgraph=True)(x)
    assert torch.equal(output.isnan(), x.isnan())
    assert psnr(output[0, 1:], module(x)[0, 1:]) > 80
    assert psnr(output[0, 1:], CLEAN) > psnr(x[0, 1:], CLEAN) + 3


@pytest.mark.parametrize(
    ("fitted_on", "given", "count"), [(1, 255, 1), (255, 1, 1), (1, 3, 0), (4000, 100, 0)]
)
def test_a_fit_says_once_that_its_input_is_in_other_units(fitted_on, given, count):
    module = nlm.Denoise("fast").fit(fitted_on * X.float())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(3):
            module(given * X.float())
    assert ["other units" in str(each.message) for each in caught] == [True] * count
