"""What every denoiser promises, on inputs that have broken other libraries."""

import gc

import numpy as np
import PIL.Image
import pytest
import torch
from conftest import CUDA
from support import DENOISERS, assert_close, noisy, photo, psnr, rand, randn

import torch_nlm as nlm
from torch_nlm.core import tiling

SIGMA = 0.08


@pytest.fixture(params=DENOISERS)
def module(request):
    return DENOISERS[request.param]()


@pytest.fixture
def clean(device):
    return photo("astronaut", 32, 90, 190).to(device)


@pytest.fixture
def x(clean):
    return noisy(clean, SIGMA)


def assert_alike(actual, expected, share=0.02):
    """For outputs that depend on a ranking or a probe, which rounding or a flip can change."""
    assert (actual.double() - expected).square().mean().sqrt() < share * SIGMA


def uses_a_probe(module):
    return getattr(module, "quality", "fast") != "fast"


def test_denoises_and_leaves_everything_else_alone(module, clean, x):
    before, state = x.clone(), torch.get_rng_state()
    result = module.analyze(x)
    assert psnr(result.output, clean) > psnr(x, clean) + 3
    assert torch.equal(module(x), module(x))
    assert_close(result.output, module(x), 1e-5)
    assert result.sigma.mean().item() == pytest.approx(SIGMA, rel=0.2)
    assert result.divergence.shape == result.sure.shape == (1,)
    assert torch.equal(x, before)
    assert torch.equal(torch.get_rng_state(), state)


def test_layouts_and_strides(module, x):
    expected = module(x[None], SIGMA)
    assert torch.equal(module(x, SIGMA), expected[0])
    assert torch.equal(module(x[0], SIGMA), module(x[None, :1], SIGMA)[0, 0])
    assert torch.equal(
        module(x[None].contiguous(memory_format=torch.channels_last), SIGMA), expected
    )
    assert torch.equal(module(x.repeat_interleave(2, -1)[None, ..., ::2], SIGMA), expected)
    assert_alike(module(x.expand(2, -1, -1, -1), SIGMA), expected)


def test_an_image_is_independent_of_its_batch_and_the_threads(module, x):
    x = x.double()
    batch = torch.stack([500 * rand(*x.shape).to(x), x, torch.full_like(x, torch.nan)])
    alone, threads = module(x), torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        assert_close(module(batch)[1], alone, 1e-7)
    finally:
        torch.set_num_threads(threads)


def test_flips_and_transposes(module, x):
    share = 0.2 if uses_a_probe(module) else 0.02
    expected = module(x)
    assert_alike(module(x.flip(-1)).flip(-1), expected, share)
    assert_alike(module(x.mT).mT, expected, share)


@pytest.mark.parametrize(
    ("dtype", "scale", "shift", "rounding"),
    [
        (torch.uint8, 1, 0, 0.5),
        (torch.uint16, 257, 0, 0.5),
        (torch.int16, 200, -20000, 0.5),
        (torch.int64, 1000, 10**12, 0.5),
        (torch.float16, 2**-8, 0, 2**-11),
        (torch.bfloat16, 2**-8, 0, 2**-8),
    ],
    ids=str,
)
def test_types_differ_only_by_their_rounding(module, x, dtype, scale, shift, rounding):
    exact = (x[:1].double() * 255).round().clamp(0, 255) * scale + shift
    module.data_range = 255 * scale  # only PND reads it
    # A GPU masks all floats, in case they hold NaN, and a masked sum rounds differently.
    mask = torch.zeros_like(exact, dtype=torch.bool) if x.is_cuda else None
    output = module(exact.to(dtype), 20 * scale, mask=mask)
    expected = module(exact if dtype == torch.int64 else exact.float(), 20 * scale, mask=mask)
    assert output.dtype == dtype
    if not dtype.is_floating_point:
        expected = expected.clamp(torch.iinfo(dtype).min, torch.iinfo(dtype).max)
    assert_close(output, expected, rounding)


@pytest.mark.parametrize(("scale", "shift"), [(1e30, 0), (1e-30, 0), (255, -4000), (-3, 1)])
def test_scaling_and_shifting_pass_through(module, x, scale, shift):
    expected = module(x)
    module.data_range = abs(scale)  # only PND reads it
    share = 0.2 if scale < 0 and uses_a_probe(module) else 0.03
    assert_alike((module(x * scale + shift).double() - shift) / scale, expected, share)


def test_a_full_range_checkerboard_does_not_overflow(module, device):
    board = ((torch.arange(20)[:, None] + torch.arange(20)) % 2 * 65535).to(device, torch.uint16)
    assert_close(module(board, 100), board, 100)


@pytest.mark.parametrize("shape", [(1, 1), (1, 2), (9, 1), (2, 3), (2, 5, 65), (31, 6, 7)], ids=str)
def test_tiny_and_many_channelled_images_give_a_sane_result(module, device, shape):
    x = noisy(torch.full(shape, 0.5, device=device), SIGMA)
    for sigma in (None, SIGMA):
        assert (module(x, sigma) - 0.5).abs().max() <= (x - 0.5).abs().max() + SIGMA


def test_an_empty_batch(module, device):
    empty = torch.zeros(0, 3, 8, 8, dtype=torch.uint8, device=device)
    result = module.analyze(empty)
    assert module(empty).shape == result.output.shape == empty.shape
    assert result.sure.shape == (0,)


def test_constants_and_ramps_keep_their_borders(module, device):
    constant = torch.full((1, 20, 20), 0.7, device=device)
    ramp = constant + torch.arange(20, device=device) / 100
    for sigma in (None, 0.0, 0.02):
        assert_close(module(constant, sigma), constant, 1e-6)
        assert_close(module(0 * constant, sigma), 0 * constant, 0)
        assert_close(module(ramp, sigma), ramp, 0.04 if sigma else 0.001)


def test_sigma_zero_returns_the_input(module, x):
    assert_close(module(x, 0), x, 1e-6)


def test_a_sigma_map_is_used_whole(module, clean, x):
    sigma = torch.full_like(x[:1], SIGMA)
    sigma[:, :8] = 0
    output = module(x, sigma)
    assert_close(output[:, :8], x[:, :8], 1e-6)
    assert psnr(output[:, 8:], clean[:, 8:]) > psnr(x, clean) + 3


def test_a_sigma_for_each_image(module, x):
    x = x.double()
    both = module(torch.stack([x, x]), torch.tensor([0.125, 0.0625]))
    assert_close(both, torch.stack([module(x, 0.125), module(x, 0.0625)]), 1e-7)


def test_bad_and_masked_pixels_stay_and_spoil_nothing(module, clean, x):
    spoilt, mask = x.clone(), torch.zeros_like(x[0], dtype=torch.bool)
    spoilt[0, 0, 0], spoilt[1, 9, 9], spoilt[:, 20, 5:9] = torch.nan, torch.inf, -torch.inf
    mask[0, 0] = mask[9, 9] = mask[20, 5:9] = True
    output = module(spoilt)
    torch.testing.assert_close(output[:, mask], spoilt[:, mask], rtol=0, atol=0, equal_nan=True)
    assert psnr(output[:, ~mask], clean[:, ~mask]) > psnr(module(x), clean) - 0.5
    masked = module(torch.where(mask, 1e30, x), mask=mask)
    assert torch.equal(masked[:, ~mask], output[:, ~mask])
    assert (masked[:, mask] == 1e30).all()


def test_unequal_and_copied_channels(module, clean):
    sigma = torch.tensor([0.03, 0.08, 0.15], device=clean.device).view(3, 1, 1)
    unequal = clean + sigma * randn(*clean.shape).to(clean)
    for given in (None, sigma):
        assert psnr(module(unequal, given), clean) > psnr(unequal, clean) + 2.5
    grey = noisy(clean[:1], SIGMA)
    assert psnr(module(grey.expand(3, -1, -1)), clean[:1]) > psnr(module(grey), clean[:1]) - 1


def test_gradients_are_finite_and_descend(module, clean, x):
    def loss(image):
        return (module(image, SIGMA) - clean).square().sum()

    x = x.double().requires_grad_()
    (gradient,) = torch.autograd.grad(loss(x), x)
    assert loss(x - 0.02 * gradient) < loss(x)
    flat = torch.zeros_like(x).requires_grad_()
    assert torch.autograd.grad(module(flat).sum(), flat)[0].isfinite().all()


@pytest.mark.parametrize(
    "device",
    ["cpu", pytest.param("torch", marks=pytest.mark.slow), CUDA],
    indirect=True,
)
def test_tiles_give_the_untiled_result(module, device, monkeypatch):
    strip = photo("astronaut", 400, 0, 0)[None, :2, :12]
    x = noisy(strip.repeat(2, 1, 1, 1), SIGMA).double().to(device)
    x[0, :, 5, 200] = torch.nan
    whole = module.analyze(x, SIGMA)
    monkeypatch.setattr(tiling, "TILE_VALUES", {"other": 5000})
    tiled = module.analyze(x, SIGMA)
    assert_close(tiled.output.nan_to_num(), whole.output.nan_to_num(), 1e-7)
    assert_close(tiled.sure, whole.sure, 1e-7)


@pytest.mark.parametrize(
    ("x", "sigma", "error", "message"),
    [
        (np.zeros((8, 8)), None, TypeError, "torch.from_numpy"),
        (PIL.Image.new("L", (8, 8)), None, TypeError, "pil_to_tensor"),
        (torch.zeros(20, 30, 3), None, ValueError, r"channels-last.*movedim\(-1, -3\)"),
        (torch.zeros(2, 20, 30, 3), None, ValueError, "channels-last"),
        (torch.zeros(8, 8, dtype=torch.complex64), None, TypeError, "must hold real.*complex64"),
        (torch.zeros(8, 8, dtype=torch.bool), None, TypeError, "x must hold real.*bool"),
        (torch.zeros(8), None, ValueError, r"x must have shape .* got \(8,\)"),
        (torch.zeros(1, 1, 0, 8), None, ValueError, "at least one channel, row"),
        (torch.zeros(1).expand(1, 2**30), None, ValueError, "limit of 536870912"),
        (torch.zeros(8, 8), -1.0, ValueError, "sigma must be finite and non-negative, got -1"),
        (torch.zeros(8, 8), float("nan"), ValueError, "sigma must be finite"),
        (torch.zeros(8, 8), torch.tensor([-2.0]), ValueError, "sigma must be finite.*-2"),
        (torch.zeros(8, 8), "high", TypeError, "sigma must be a number or a tensor, got str"),
        (
            torch.zeros(3, 8, 8),
            torch.ones(3),
            ValueError,
            r"each of the 1 images.*got shape \(3,\)",
        ),
    ],
)
def test_bad_input_is_named(module, x, sigma, error, message):
    takes_it = isinstance(module, nlm.Denoise) and isinstance(x, torch.Tensor) and x.is_complex()
    with pytest.raises(error, match=message):
        (module.fit if takes_it else module)(x, sigma)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: nlm.NLM(4), "patch_size must be odd.*got 4"),
        (lambda: nlm.NLM(7, -3), "search_size must be at least 1, got -3"),
        (lambda: nlm.NLM(7.0), "patch_size must be an integer"),
        (lambda: nlm.NLM((3, 3, 3)), "patch_size must be one side length or 2"),
        (lambda: nlm.NLM(65), "patch_size must be at most the limit of 63"),
        (lambda: nlm.NLM(3, 1025), "search_size must be at most the limit of 1023"),
        (lambda: nlm.NLM(3, 999, spatial_dims=3), "limit of 4194304"),
        (lambda: nlm.NLM(h=1, strength=1), "either h or strength"),
        (lambda: nlm.NLM(h=-1), "h must be finite and non-negative"),
        (lambda: nlm.NLM(center="two"), "center must be one of.*got 'two'"),
        (lambda: nlm.NLM(aggregation_size=3), "aggregation_size needs aggregation='patch'"),
        (lambda: nlm.NLM(spatial_dims=1), "spatial_dims must be one of 2, 3"),
        (lambda: nlm.PCANLM(components=0), "components must be at least 1"),
        (lambda: nlm.PCANLM(3, 5, 10)(rand(9, 9)), "components must be at most 9"),
        (lambda: nlm.PCANLM(3, basis=rand(2, 8))(rand(9, 9)), "basis must have 9 columns"),
        (lambda: nlm.PCANLM(9)(rand(60, 9, 9), 0.1), "limit of 4096"),
        (lambda: nlm.PCANLM.pnd(3), "patch_size must be one of 5, 7, 9"),
        (lambda: nlm.LJSCenterWeight(max_weight=2), "max_weight must be at most 1"),
        (lambda: nlm.SureLET([]), "members must hold at least one"),
        (lambda: nlm.SureLET([abs]), "members must be nn.Modules"),
        (lambda: nlm.SureLET([nlm.NLM(), nlm.NLM(spatial_dims=3)]), "must agree"),
        (lambda: nlm.SVDNLM(budget=None)(rand(300, 300), 0.1), "limit of 65536"),
        (lambda: nlm.Denoise("great"), "quality must be one of"),
        (lambda: nlm.Denoise(noise="pink"), "noise must be one of"),
        (lambda: nlm.NLM()(rand(9, 9), mask=rand(9, 9)), "mask must be bool"),
        (lambda: nlm.NLM()(rand(9, 9), guide=rand(9, 8)), "guide must match"),
        (
            lambda: nlm.GroupWiener()(rand(9, 9), pilot=rand(9, 8)),
            "pilot must have the input's shape",
        ),
    ],
)
def test_bad_settings_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.parametrize("is_tracked", [False, True])
def test_no_tensor_waits_for_the_garbage_collector(module, x, is_tracked):
    x.requires_grad_(is_tracked)
    module(x)
    gc.collect(1)
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        module(x)
        gc.collect(1)
        held = [each.shape for each in gc.get_referents(*gc.garbage) if torch.is_tensor(each)]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert held == []
