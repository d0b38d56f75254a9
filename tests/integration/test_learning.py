"""What can be learnt, and learning it from noisy images alone."""

import pytest
import torch
from support import DENOISERS, assert_close, noisy, photo, psnr, rand
from torch import nn

import torch_nlm as nlm
from torch_nlm.functional import sure_loss

SIGMA = 0.1
LEVELLED = [nlm.NLM, nlm.PCANLM, nlm.CornerNLM, nlm.SVDNLM]


def seeded():
    return torch.Generator().manual_seed(0)


@pytest.mark.parametrize("kind", LEVELLED)
@pytest.mark.parametrize("name", ["h", "strength"])
def test_only_the_size_of_a_learnt_level_counts(kind, name):
    x, layer = rand(1, 1, 12, 12), kind(3, **{name: nn.Parameter(torch.tensor(0.3))})
    expected = layer(x, SIGMA)
    getattr(layer, name).data.neg_()
    assert torch.equal(layer(x, SIGMA), expected)
    assert torch.equal(torch.func.functional_call(layer, layer.state_dict(), (x, SIGMA)), expected)
    with pytest.raises(ValueError, match=f"{name} must be finite and non-negative"):
        kind(3, **{name: torch.tensor(-0.3)})


@pytest.mark.parametrize("kind", LEVELLED)
def test_layers_built_from_one_tensor_share_nothing(kind):
    h = torch.tensor(0.125)
    first, second = kind(h=h), kind(h=h)
    first.load_state_dict({"h": torch.tensor(0.5)})
    assert (second.h, h) == (0.125, 0.125)


def test_a_basis_given_as_a_parameter_is_learnt_and_stays_one():
    layer = nlm.PCANLM(3, 5, 3, basis=nn.Parameter(torch.eye(9)[:4]), h=0.2)
    x = rand(1, 1, 12, 12).float()
    for step in (
        lambda: None,
        lambda: layer.fit(x),
        lambda: layer.load_state_dict({"basis": torch.eye(9)[:5]}),
    ):
        step()
        layer(x).square().sum().backward()
        assert [name for name, value in layer.named_parameters() if value.grad.any()] == ["basis"]


@pytest.mark.parametrize("search", ["candidates", "trials"])
def test_every_parameter_of_a_search_gets_a_gradient(search):
    members = [nlm.NLM(3, 7, h=nn.Parameter(torch.tensor(h))) for h in (0.2, 1e-4)]
    layer = nlm.SureSearch(members)
    if search == "trials":
        layer = nlm.SureLET.monte_carlo(1, 2)
        layer.members = nn.ModuleList(members)
    layer(noisy(torch.zeros(2, 1, 32, 32), SIGMA), SIGMA).square().sum().backward()
    assert [bool(member.h.grad) for member in members] == [True, False]


def test_a_transform_keeps_a_graph_only_if_its_input_has_one():
    transform = nlm.transforms.Denoise(denoiser=nlm.NLM(3, 7, h=nn.Parameter(torch.tensor(0.1))))
    assert not transform(rand(3, 16, 16)).requires_grad
    assert transform(rand(3, 16, 16).requires_grad_()).requires_grad


@pytest.mark.parametrize("name", DENOISERS)
def test_sure_loss_is_the_error(name):
    clean = photo(size=96)[None]
    module, x = DENOISERS[name](), noisy(clean, SIGMA)
    error = (module(x, SIGMA) - clean).square().mean().item()
    # Matches jump with the probe, which makes each draw rougher.
    probes, generator = {"SVDNLM": 40, "best": 4}.get(name, 1), seeded()
    losses = torch.stack([sure_loss(module, x, SIGMA, generator=generator) for _ in range(probes)])
    assert losses.mean().item() == pytest.approx(error, abs=0.04 * SIGMA**2)


def test_sure_loss_of_a_scaling_is_exact_in_any_units():
    x = (255 * rand(2, 3, 8, 8)).round()
    mask, factor = (
        rand(2, 1, 8, 8, seed=1) < 0.3,
        torch.tensor(0.8, dtype=x.dtype, requires_grad=True),
    )
    power = x[~mask.expand_as(x)].square().mean()
    loss = sure_loss(lambda y: factor * y, x.int(), 20.0, mask=mask)
    assert_close(loss, 0.04 * power + 400 * 0.6, 1e-8)
    assert_close(torch.autograd.grad(loss, factor)[0], -0.4 * power + 800, 1e-8)


def test_h_learnt_without_clean_images_is_the_best_h(pair):
    clean, x = pair
    layer, generator = nlm.NLM(5, 7, h=nn.Parameter(torch.tensor(0.3))), seeded()
    optimiser = torch.optim.Adam(layer.parameters(), 0.02, betas=(0.5, 0.9))
    for step in range(40):
        optimiser.param_groups[0]["lr"] = 0.02 * (1 - step / 40)
        optimiser.zero_grad()
        sure_loss(layer, x, generator=generator).backward()
        optimiser.step()
    best = max(psnr(nlm.NLM(5, 7, h=h / 100)(x), clean) for h in range(8, 17))
    assert psnr(layer(x), clean) > best - 0.05


def test_sure_follows_a_guide_that_is_made_from_the_input(pair):
    clean, x = pair
    layer, blur = nlm.NLM(3, 11, h=0.05), nn.AvgPool2d(3, 1, 1, count_include_pad=False)
    result = layer.analyze(x, SIGMA, guide=blur)
    assert_close(result.output, layer(x, guide=blur(x)), 1e-6)
    assert result.psnr().item() == pytest.approx(psnr(result.output, clean), abs=0.5)
    assert layer.analyze(x, SIGMA, guide=x.clone()).sure == layer.analyze(x, SIGMA).sure
    with pytest.warns(UserWarning, match="pass the function that makes it"):
        layer.analyze(x, SIGMA, guide=blur(x))
