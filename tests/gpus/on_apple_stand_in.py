"""Every public call on a device without float64. test_stand_in.py runs these."""

import functools

import pytest
import torch
from gpu.apple import as_on_apples_gpu, lacking
from gpu.stand_in import DEVICE
from pipeline.test_many_channels import CLEAN as CLEAN_BANDS
from pipeline.test_many_channels import X as BANDS
from support import DENOISERS, noisy, phantom, photo, psnr, rand, with_camera_noise

import torch_nlm as nlm
from torch_nlm import functional

CLEAN = photo("astronaut", 50)[None]
X = noisy(CLEAN, 0.08)
VOLUME = phantom(16)


def run(function, x=X):
    with as_on_apples_gpu():
        result = function(x.to(DEVICE))
        assert result.device == DEVICE
        return result.detach().cpu()


def test_the_stand_in_refuses():
    assert "_linalg_svd" in lacking() or "linalg_eig" in lacking()
    with pytest.raises(TypeError, match="float64"):
        run(torch.Tensor.double)
    with pytest.raises(NotImplementedError):
        run(lambda x: torch.linalg.eigh(x)[0])


@pytest.mark.parametrize("name", DENOISERS)
def test_a_module_and_its_analysis(name):
    def analysed(x):
        result = DENOISERS[name]().analyze(x)
        assert {each.device for each in vars(result).values() if torch.is_tensor(each)} == {
            x.device
        }
        estimates.append(float(result.psnr()))
        return result.output

    estimates = []
    assert psnr(run(analysed), CLEAN) == pytest.approx(psnr(analysed(X), CLEAN), abs=0.02)
    assert estimates[0] == pytest.approx(estimates[1], abs=0.2)


def fitted(x, **options):
    layer = nlm.Denoise(**options).to(x.device).fit(x)
    again = nlm.Denoise(**options).to(x.device)
    again.load_state_dict(layer.state_dict())
    return again(x)


def clip(x):
    return torch.stack([x[0, :, :, t : t + 44] for t in range(3)])


fast = functools.partial(nlm.denoise, quality="fast")
# A call, its input, and the truth.
CALLS = {
    "a camera": (nlm.denoise, with_camera_noise(CLEAN[0]), CLEAN),
    "faint noise far from zero": (nlm.denoise, noisy(CLEAN, 0.01) + 20, CLEAN + 20),
    "a mask": (lambda x: fast(x, mask=rand(50, 50) < 0.05), X, CLEAN),
    "a tiny image": (nlm.denoise, X[..., :12, :12], CLEAN[..., :12, :12]),
    "half": (fast, X.half(), CLEAN),
    "bytes": (fast, (255 * X).clamp(0, 255).byte(), 255 * CLEAN),
    "int32": (fast, (1000 * X).int(), 1000 * CLEAN),
    "int64": (fast, (1000 * X).long(), 1000 * CLEAN),
    "complex": (lambda x: fast(x).real, torch.complex(X, X.flip(2)), CLEAN),
    "rician": (lambda x: fast(x, noise="rician"), X.abs(), CLEAN),
    "photons": (lambda x: fast(x, noise="poisson-gaussian"), X.abs(), CLEAN),
    "a profile": (lambda x: fast(x, noise=nlm.Denoise("fast").analyze(x).noise[0]), X, CLEAN),
    "a volume": (lambda x: nlm.denoise(x, spatial_dims=3), noisy(VOLUME, 0.1), VOLUME),
    "many channels": (nlm.denoise, BANDS[::3, :40, :40], CLEAN_BANDS[::3, :40, :40]),
    "a fit": (fitted, X, CLEAN),
    "a fit on many channels": (fitted, BANDS[::4, :48, :48], CLEAN_BANDS[::4, :48, :48]),
    "a video": (
        lambda x: nlm.denoise_video(x, quality="best"),
        noisy(clip(CLEAN), 0.1),
        clip(CLEAN),
    ),
    "any module": (nlm.WithNoise(nlm.NLM(3, 7)), X, CLEAN),
    "a transform": (nlm.transforms.Denoise("fast"), X, CLEAN),
    "a dataset's basis": (lambda x: nlm.PCANLM(3, 7).fit([x])(x), X, CLEAN),
    "a rule": (
        lambda x: nlm.NLM(3, 5, h=nlm.fit_h_rule(nlm.NLM(3, 5), x, [0.1], intercept=False))(x),
        X,
        CLEAN,
    ),
    "a wide block": (nlm.NLM(3, 5, center=nlm.LJSCenterWeight(41)), X, CLEAN),
    "a bank by chance": (nlm.SureLET.monte_carlo(2, 2), X[..., :24, :24], CLEAN[..., :24, :24]),
}


@pytest.mark.parametrize("name", CALLS)
def test_other_calls(name):
    call, x, clean = CALLS[name]
    assert psnr(run(call, x), clean) == pytest.approx(psnr(call(x), clean), abs=0.02)


def gradient(loss, x):
    x = x.detach().requires_grad_()
    return torch.autograd.grad(loss(x), x)[0]


def sure_under(h, x):
    """With the same probe on both devices."""
    torch.manual_seed(0)
    return functional.sure_loss(nlm.NLM(3, 5, h=h), x)


MEASURES = {
    "sigma": nlm.estimate_sigma,
    "wavelet": lambda x: nlm.estimate_sigma(x, method="wavelet"),
    "a map": nlm.estimate_noise_map,
    "variances": lambda x: functional.patch_basis(x, 3)[1],
    "rank": lambda x: functional.parallel_analysis(x, 3)[1],
    "corners": functional.corner_map,
    "divergence": lambda x: functional.monte_carlo_divergence(nlm.NLM(3, 5, h=0.1), x, 0.1),
    "SURE's gradient": lambda x: gradient(lambda h: sure_under(h, x), x.new_tensor(0.2)),
    "denoise's gradient": lambda x: gradient(lambda x: nlm.denoise(x).square().sum(), x),
}


@pytest.mark.parametrize("name", MEASURES)
def test_measures(name):
    actual, expected = run(MEASURES[name]).double(), MEASURES[name](X).double()
    assert (actual - expected).norm() <= 0.02 * expected.norm()


def test_integers_that_float32_cannot_hold_are_refused():
    with pytest.raises(ValueError, match="on the CPU"):
        run(fast, (1000 * X).int() + 2**30)
