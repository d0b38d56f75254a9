"""A fit in the state_dict: saving, loading, moving, and what is refused."""

import copy
import io

import pytest
import torch
from support import assert_close, free_port, noisy, phantom, photo, with_camera_noise
from workers import fit_one_rank

import torch_nlm as nlm

X = with_camera_noise(photo("astronaut", 96))
MODULES = {
    "fast": lambda: nlm.Denoise("fast"),
    "best": lambda: nlm.Denoise("best"),
    "rician": lambda: nlm.Denoise(noise="rician"),
    "volume": lambda: nlm.Denoise(spatial_dims=3),
    "WithNoise": lambda: nlm.WithNoise(nlm.NLM(3, 5, strength=torch.tensor(0.9))),
    "transform": lambda: nlm.transforms.Denoise("fast"),
}


def stored(value, **options):
    file = io.BytesIO()
    torch.save(value, file)
    return torch.load(io.BytesIO(file.getvalue()), **options)


@pytest.fixture(scope="module")
def fitted():
    return nlm.Denoise().fit(X)


@pytest.mark.parametrize("name", MODULES)
def test_a_saved_fit_gives_the_same_bytes(name):
    x = noisy(phantom(20), 0.1) if name == "volume" else X
    with torch.inference_mode():
        module = MODULES[name]().fit(x)
    network = torch.nn.Sequential(MODULES[name]())
    network.load_state_dict(stored(torch.nn.Sequential(module).state_dict(), weights_only=True))
    for other in (network[0], stored(module, weights_only=False), copy.deepcopy(module)):
        assert torch.equal(other(x), module(x))
        assert other.reach == module.reach
    assert module(x.clone().requires_grad_()).requires_grad


def test_a_state_replaces_a_fit_of_other_channels_and_shares_no_memory(fitted):
    module = nlm.Denoise().fit(X[:1])
    module.load_state_dict(fitted.state_dict())
    assert torch.equal(module(X), fitted(X))
    assert not {b.data_ptr() for b in module.buffers()} & {b.data_ptr() for b in fitted.buffers()}


def test_the_tensors_do_not_depend_on_the_noise(fitted):
    def shapes(module):
        return [(name, each.shape, each.dtype) for name, each in module.state_dict().items()]

    others = (noisy(photo("coffee", 48), 0.1), (255 * photo("coffee")).byte())
    assert [shapes(nlm.Denoise().fit(x)) for x in others] == [shapes(fitted)] * 2


def test_it_follows_to_but_keeps_its_precision():
    x = 1e-6 * X
    module = nlm.Denoise("fast").fit(x)
    expected = module(x)
    for coarse in (torch.float16, torch.bfloat16):
        assert torch.equal(module.to(coarse)(x), expected)
    assert {b.dtype for b in module.double().buffers() if b.is_floating_point()} == {torch.float64}
    assert_close(module(x.double()), expected, 1e-10)
    assert {buffer.device.type for buffer in module.to("meta").buffers()} == {"meta"}


@pytest.mark.parametrize("write", [torch.Tensor.copy_, lambda to, values: to.data.copy_(values)])
def test_a_fit_follows_whatever_is_written_to_its_buffers(fitted, write):
    module = nlm.Denoise().fit(noisy(photo("coffee", 96), 0.02))
    module(X)
    for own, other in zip(module.buffers(), fitted.buffers(), strict=True):
        write(own, other)
    assert torch.equal(module(X), fitted(X))
    assert module.reach == fitted.reach


def test_functional_call_uses_the_fit_that_it_is_given(fitted):
    module = nlm.Denoise().fit(noisy(photo("coffee", 96), 0.02))
    own = module(X)
    assert torch.equal(torch.func.functional_call(module, fitted.state_dict(), X), fitted(X))
    assert torch.equal(module(X), own)


SIGMA = "fitted.calibration.white_sigma"
DAMAGE = {
    "format version 3, which is newer": lambda s: s["fitted.header.version"].add_(1),
    "no format version": lambda s: s.pop("fitted.header.version"),
    "aren't those that were saved": lambda s: s.pop("fitted.noise.skew"),
    "have other shapes": lambda s: s.update({SIGMA: torch.ones(3)}),
    "its tensors aren't": lambda s: s["fitted.header.quality"].fill_(7),
    "holds NaN": lambda s: s[SIGMA].fill_(torch.nan),
    "is negative": lambda s: s[SIGMA].neg_(),
    "rounded to torch.float16": lambda s: s.update({SIGMA: s[SIGMA].half()}),
    "is a str, not a tensor": lambda s: s.update({SIGMA: "high"}),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_a_damaged_or_newer_state_is_named_and_changes_nothing(fitted, message):
    state = copy.deepcopy(fitted.state_dict())
    DAMAGE[message](state)
    for module in (nlm.Denoise(), nlm.Denoise().fit(X / 2)):
        before = copy.deepcopy(module.state_dict())
        with pytest.raises(ValueError, match=message):
            module.load_state_dict(state, strict=False)
        torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("name", ["fast", "volume", "WithNoise"])
def test_a_state_for_another_module_is_refused(fitted, name):
    module = MODULES[name]()
    with pytest.raises(ValueError, match=r"the fit is for Denoise\('balanced', spatial_dims=2\)"):
        module.load_state_dict(fitted.state_dict())
    assert module.reach is None


@pytest.mark.slow
def test_distributed_ranks_share_the_first_ones_fit(fitted, tmp_path):
    shards = [X, noisy(photo("coffee"), 0.02)]
    torch.multiprocessing.spawn(fit_one_rank, (free_port(), shards, tmp_path), nprocs=2)
    for rank in "01":
        assert_close(torch.load(tmp_path / rank), fitted(X[None, :, :32, :32]), 1e-5)
