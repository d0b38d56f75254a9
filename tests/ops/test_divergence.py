"""The kernels' divergence terms against the trace of the oracle's Jacobian."""

import functools
import math

import oracle
import pytest
import torch
from support import rand

import torch_nlm as nlm

CASES = {
    "grey": ((1, 9, 10), 5, 7, {}),
    "colour": ((2, 6, 7), 3, 5, {}),
    "search smaller than patch": ((1, 9, 11), 7, 3, {}),
    "image smaller than patch": ((2, 2, 3), 9, 5, {}),
    "one row": ((1, 1, 12), 5, 7, {}),
    "across tiles": ((1, 18, 35), 3, 3, {}),
    "gaussian": ((1, 8, 9), 5, 5, {"patch_weights": "gaussian"}),
    "centre zero": ((1, 7, 8), 3, 5, {"center": "zero"}),
    "centre stein": ((4, 4, 5), 3, 5, {"center": "stein"}),
    "volume": ((1, 4, 5, 6), (3, 5, 3), 3, {}),
    "h per pixel": ((1, 7, 8), 5, 5, {"h": 0.3 + 0.2 * rand(1, 7, 8, seed=5)}),
}


@functools.cache
def problem(name, projected):
    shape, patch, search, options = CASES[name]
    options = {"h": 0.4, **options}
    length = shape[0] * math.prod(oracle.per_axis(patch, len(shape) - 1))
    basis = (rand(4, length, seed=1) - 0.5) * (12 / length) ** 0.5 if projected else None
    gaussian = options.get("patch_weights") == "gaussian"
    settings = {
        "center": options.get("center", "one"),
        "sigma": 0.2,
        "basis": basis,
        "gaussian": gaussian,
    }
    x = rand(*shape)
    expected = oracle.divergence(
        lambda y: oracle.nlm(y, patch, search, options["h"], **settings), x
    )
    kind = functools.partial(nlm.PCANLM, basis=basis) if projected else nlm.NLM
    return kind(patch, search, spatial_dims=len(shape) - 1, **options), x, float(expected)


@pytest.mark.parametrize("projected", [False, True], ids=["NLM", "PCANLM"])
@pytest.mark.parametrize("name", CASES)
def test_closed_form_equals_the_trace_of_the_jacobian(kernel, dtype, name, projected):
    module, x, expected = problem(name, projected)
    actual = module.analyze(x.to(kernel, dtype), 0.2).divergence.item()
    assert actual == pytest.approx(expected, rel=1e-9 if dtype == torch.float64 else 1e-4)


@pytest.mark.parametrize("kind", [nlm.NLM, functools.partial(nlm.PCANLM, components=5)])
def test_a_level_per_channel_and_a_learnt_basis(device, kind):
    x = rand(3, 6, 7).to(device)
    module = kind(3, 5, h=torch.tensor([0.2, 0.4, 0.8]).view(3, 1, 1))
    assert module.analyze(x, 0.2).divergence.item() == pytest.approx(
        oracle.divergence(module, x).item(), rel=1e-9
    )


def test_members_that_share_a_pass_keep_their_own_divergence(kernel):
    members = [
        nlm.NLM(3, search, h=h) for search, h in [(7, 0.3), (3, 0.5), (5, 0.2), (7, 0.6), (5, 0.4)]
    ]
    for x in (rand(1, 9, 10).float().to(kernel), rand(2, 5, 6).float().to(kernel)):
        result = nlm.SureLET(members).analyze(x, 0.3)
        parts = [member.analyze(x, 0.3).divergence.item() for member in members] + [x.numel()]
        assert result.divergence.item() == pytest.approx(
            (result.weights[0].cpu() @ torch.tensor(parts)).item(), abs=0.01
        )
