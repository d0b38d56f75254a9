"""Tests on the stand-in device. test_stand_in.py runs them, in a process of their own."""

import copy

import pytest
import torch
from gpu.counting import as_on_a_gpu
from gpu.stand_in import DEVICE
from pipeline.test_many_channels import X as BANDS
from support import (
    DENOISERS,
    assert_close,
    noisy,
    phantom,
    photo,
    psnr,
    rand,
    randn,
    tf32_products,
    with_camera_noise,
)

import torch_nlm as nlm

CLEAN = torch.stack([photo("astronaut", 56), photo("coffee", 56)])
X = noisy(CLEAN, 0.08)
# These read a result of their own to decide what to do next, or upload a filter of kornia's.
WAITING = ("CornerNLM", "PCANLM-auto", "PND", "SVDNLM", "SureSearch")
# These run a quality level, which reads its flags to skip idle work.
READING_FLAGS, MOST_WAITS = ("fast", "balanced", "best"), 10


def run(function, x=X):
    with as_on_a_gpu():
        there = x.to(DEVICE)
    with as_on_a_gpu() as meter:
        result = function(there)
    return result.host, meter


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize("name", DENOISERS)
def test_a_module_gives_what_it_gives_on_the_cpu(name):
    module = DENOISERS[name]()
    output, meter = run(module)
    assert psnr(output, module(X)) > 50
    most = MOST_WAITS if name in READING_FLAGS else 0
    assert name in WAITING or meter.waits.total() <= most


@pytest.mark.parametrize("name", ["NLM", "PCANLM", "SureLET", "balanced"])
def test_a_larger_batch_takes_no_more_launches(name):
    module = DENOISERS[name]()

    def once_warm(x):
        run(module, x)
        return run(module, x)[1].launches.total()

    assert once_warm(X) == once_warm(X.repeat(8, 1, 1, 1))


def test_branches_that_are_wanted_run_and_the_others_leave_no_trace():
    related = photo("astronaut", 72)
    unrelated = torch.cat([photo(name, 72) for name in ("camera", "coins", "moon")])
    for x in (noisy(related, 0.05), noisy(unrelated, 0.05), with_camera_noise(related)):
        output, meter = run(nlm.Denoise(), x)
        assert psnr(output, nlm.denoise(x)) > 50
        assert meter.waits.total() <= MOST_WAITS


def test_a_blind_call_launches_nothing_for_idle_steps():
    x = noisy(torch.stack([photo(name, 128) for name in ("astronaut", "coffee")]), 0.08)
    run(nlm.Denoise(), x)
    meter = run(nlm.Denoise(), x)[1]
    assert meter.launches.total() <= 700
    assert meter.waits.total() <= MOST_WAITS


GREY = photo("camera", 96, 100, 180)
WHITE = noisy(0.2 + 0.6 * GREY, 0.04)
# Each needs a stage that white noise doesn't.
NOT_WHITE = {
    "law": GREY + 0.15 * GREY * randn(*GREY.shape),
    "map": GREY + torch.linspace(0.01, 0.15, 96) * randn(*GREY.shape),
    "clipping": noisy(GREY - 0.2, 0.1).clamp(0, 1),
    "outliers": WHITE + 5 * (rand(*GREY.shape, seed=1) < 0.005),
    "grain": noisy(GREY, 0.008),
    "tone curve": noisy(0.3 * GREY**2.2 + 0.01, 0.03).clamp_min(0) ** (1 / 2.2),
}


@pytest.mark.parametrize("name", NOT_WHITE)
def test_a_stage_runs_for_the_images_that_need_it_and_leaves_the_others(name):
    x = torch.stack([WHITE, NOT_WHITE[name]]).float()
    output, expected = run(nlm.Denoise("fast"), x)[0], nlm.denoise(x, quality="fast")
    assert min(map(psnr, output, expected)) > 70
    assert psnr(run(nlm.Denoise("fast"), x[:1])[0], expected[:1]) > 70


def test_plain_nlm_takes_few_launches_and_nothing_from_the_host():
    meter = run(nlm.NLM(7, 21, h=0.1))[1]
    assert meter.launches.total() <= 30
    assert (meter.waits.total(), meter.uploads.total()) == (0, 0)


@pytest.mark.parametrize("name", DENOISERS)
def test_gradients_in_deterministic_mode(deterministic, name):
    def gradient(x):
        x = x.detach().requires_grad_()
        return torch.autograd.grad(DENOISERS[name]()(x).square().sum(), x)[0]

    small = X[:1, :, :32, :32]
    assert psnr(run(gradient, small)[0], gradient(small)) > 30


def learn_h(x):
    h = torch.nn.Parameter(torch.tensor(0.2).to(x.device))
    return torch.autograd.grad(nlm.NLM(5, 7, h=h)(x).square().mean(), h)[0]


CALLS = {
    "learning h": learn_h,
    "a mask on the host": lambda x: nlm.Denoise().analyze(x, mask=rand(56, 56) < 0.05).output,
    "a tiny image": lambda x: nlm.denoise(x[..., :12, :12]),
    "bytes": lambda x: nlm.denoise((200 * x.clamp(0, 1)).byte(), quality="fast") / 255,
    "rician": lambda x: nlm.denoise(x.abs(), noise="rician", quality="fast"),
    "photons": lambda x: nlm.denoise(x.abs(), noise="poisson-gaussian", quality="fast"),
    "a volume": lambda x: nlm.denoise(noisy(phantom(18), 0.1).to(x.device), spatial_dims=3),
    "a video": lambda x: nlm.denoise_video(
        torch.stack([x[0, :, :, t : t + 48] for t in range(3)]), quality="best"
    ),
    "a noise map": nlm.estimate_noise_map,
    "wavelet": lambda x: nlm.estimate_sigma(x, method="wavelet"),
    "a dataset's basis": lambda x: nlm.PCANLM(3, 7, 6).fit([x])(x),
}


@pytest.mark.parametrize("name", CALLS)
def test_other_calls_in_deterministic_mode(deterministic, name):
    assert psnr(run(CALLS[name])[0], CALLS[name](X)) > 45


FITTED = {
    **{quality: nlm.Denoise(quality) for quality in ("fast", "balanced", "best")},
    "rician": nlm.Denoise("fast", noise="rician"),
    "volume": nlm.Denoise(spatial_dims=3),
    "WithNoise": nlm.WithNoise(nlm.NLM(3, 7)),
}


@pytest.mark.parametrize("name", FITTED)
@pytest.mark.parametrize("dtype", [torch.float32, torch.uint8])
def test_a_fitted_module_never_waits_or_uploads(name, dtype):
    x = (255 * torch.stack([with_camera_noise(each) for each in CLEAN])).to(dtype)
    x = (100 + 20 * noisy(phantom(21), 0.2)).to(dtype) if name == "volume" else x[..., :53, :47]
    module = copy.deepcopy(FITTED[name]).fit(x)
    expected = module(x)
    with as_on_a_gpu():
        module.to(DEVICE)
    output, meter = run(module, x)
    # The first call on integers uploads the table that they are dithered with.
    assert +meter.waits == {} and meter.uploads.total() <= (dtype == torch.uint8)
    assert psnr(output / 255, expected / 255) > 55


def test_many_channels_wait_only_until_they_are_fitted():
    x, module = BANDS[::4, :48, :48], nlm.Denoise()
    assert psnr(run(module, x)[0], module(x)) > 50
    expected = module.fit(x)(x)
    with as_on_a_gpu():
        module.to(DEVICE)
    output, meter = run(module, x)
    assert (+meter.waits, +meter.uploads) == ({}, {})
    assert psnr(output, expected) > 55


def test_a_fit_goes_where_the_module_was_sent():
    with as_on_a_gpu():
        fitted, loaded = nlm.Denoise("fast").to(DEVICE).fit(X), nlm.Denoise("fast").to(DEVICE)
        loaded.load_state_dict(nlm.Denoise("fast").fit(X).state_dict())
    assert {each.device for each in (*fitted.buffers(), *loaded.buffers())} == {DEVICE}
    assert psnr(run(fitted)[0], run(loaded)[0]) > 50


@pytest.mark.parametrize("quality", ["fast", "balanced"])
@pytest.mark.parametrize("is_fitted", [False, True])
def test_a_warm_call_can_be_captured_in_a_graph(quality, is_fitted):
    """The warm-up skips the idle steps, and the capture must run them."""
    module = nlm.Denoise(quality).fit(X) if is_fitted else nlm.Denoise(quality)
    with as_on_a_gpu():
        x = X.to(DEVICE)
        expected = module.to(DEVICE)(x)
    with as_on_a_gpu(is_capturing=True) as meter:
        output = module(x)
    assert (+meter.waits, +meter.uploads) == ({}, {})
    assert (
        torch.equal(output.host, expected.host)
        if is_fitted
        else psnr(output.host, expected.host) > 60
    )


@pytest.mark.parametrize(("quality", "most"), [("fast", 30), ("balanced", 81)])
def test_a_fitted_call_takes_few_launches(quality, most):
    x = noisy(photo("astronaut", 128), 0.08).contiguous()
    module = nlm.Denoise(quality).fit(x)
    with as_on_a_gpu():
        module.to(DEVICE)
    run(module, x)
    assert run(module, x)[1].launches.total() <= most


def test_a_fit_launches_only_the_stages_that_it_needs_until_it_is_written_to():
    white, camera = nlm.Denoise("fast").fit(X), nlm.Denoise("fast").fit(with_camera_noise(X[0]))
    with as_on_a_gpu():
        white.to(DEVICE)
    run(white)
    before, meter = run(white)
    with as_on_a_gpu():
        for buffer in white.buffers():
            buffer.copy_(buffer.clone())
    after, unknown = run(white)
    assert unknown.launches.total() > meter.launches.total()
    assert_close(after, before, 1e-5)
    assert +unknown.waits == {}
    with as_on_a_gpu():
        white.load_state_dict(camera.state_dict())
    assert psnr(run(white)[0], camera(X)) > 55


@pytest.mark.parametrize("name", ["balanced", "CornerNLM"])
def test_tf32_changes_nothing(name):
    x, module = noisy(CLEAN, 0.02) + 20, DENOISERS[name]()
    with torch.backends.cudnn.flags(allow_tf32=False):
        exact, product = run(module, x)[0], run(lambda x: x @ x, x)[0]
    with tf32_products():
        assert not torch.equal(run(lambda x: x @ x, x)[0], product)
        assert psnr(run(module, x)[0], exact) > 90


def test_the_tf32_setting_stays_as_other_threads_need_it():
    seen = set()

    class Pilot(torch.nn.Module):
        def forward(self, x):
            seen.add(torch.get_float32_matmul_precision())
            return 0.9 * x

    with tf32_products():
        run(lambda x: nlm.GroupWiener(Pilot())(x, 0.08))
    assert seen == {"high"}
