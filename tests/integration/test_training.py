"""Every module among torch's own tools."""

import copy
import io
import pickle
import runpy

import pytest
import torch
from support import DENOISERS, ROOT, assert_close, free_port, noisy, photo
from torch import nn
from workers import Denoised, learnable, train_one_rank

import torch_nlm as nlm


@pytest.fixture(params=DENOISERS)
def module(request):
    return DENOISERS[request.param]()


@pytest.fixture(scope="module")
def x():
    return noisy(photo("astronaut", 32).expand(2, -1, -1, -1), 0.1)


def test_modes_change_nothing(module, x):
    expected = module(x)
    for mode in (
        torch.no_grad,
        torch.inference_mode,
        lambda: torch.autocast("cpu", torch.bfloat16),
    ):
        with mode():
            assert torch.equal(nn.Sequential(nn.Identity(), module)(x), expected)
    assert module(x.clone().requires_grad_()).requires_grad


def test_between_layers_under_autocast(module, x):
    network = nn.Sequential(nn.Conv2d(3, 2, 1), module, nn.Conv2d(2, 1, 1))
    with torch.autocast("cpu", torch.bfloat16):
        network(x).float().square().mean().backward()
    assert network[0].weight.grad.isfinite().all()
    assert network[0].weight.grad.any()


def test_copies_behave_alike(module, x):
    expected, stored = module(x), io.BytesIO()
    torch.save(module.state_dict(), stored)
    stored.seek(0)
    for other in (
        copy.deepcopy(module),
        pickle.loads(pickle.dumps(module)),
        module.to("cpu", torch.float64),
    ):
        other.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
        assert torch.equal(other(x), expected)
    assert "=" in repr(module)


def test_state_dict_keys_and_repr():
    def make(value):
        first = nlm.NLM(3, 5, h=nn.Parameter(torch.tensor(value)))
        return nlm.SureLET(
            [first, nlm.PCANLM(3, 5, basis=torch.eye(9)[:4], strength=torch.tensor(value))]
        )

    bank = make(0.5)
    assert set(bank.state_dict()) == {"members.0.h", "members.1.strength", "members.1.basis"}
    bank.load_state_dict(make(0.25).state_dict())
    assert repr(bank.members[0]) == "NLM(patch_size=3, search_size=5, h=Parameter(0.25))"
    assert bank.double().members[1].basis.dtype == torch.float64


@pytest.mark.parametrize("start", ["fork", pytest.param("spawn", marks=pytest.mark.slow)])
def test_dataloader_workers_after_the_parent_has_run(x, start):
    data = Denoised([make() for make in DENOISERS.values()], x.double())
    expected = torch.stack([data[i] for i in range(len(data))])
    loader = torch.utils.data.DataLoader(
        data, num_workers=2, multiprocessing_context=start, timeout=120
    )
    assert_close(torch.cat(list(loader)), expected, 1e-7)


@pytest.mark.slow
def test_ddp_averages_the_gradient_of_h(x, tmp_path):
    torch.multiprocessing.spawn(train_one_rank, (free_port(), x, tmp_path), nprocs=2)
    layer = learnable()
    layer(x).square().mean().backward()
    for rank in "01":
        torch.testing.assert_close(torch.load(tmp_path / rank), layer.h.grad)


def test_the_example_learns_h():
    layer = runpy.run_path(str(ROOT / "examples/learn_h.py"))["main"]()
    assert 0.07 < layer.h.item() < 0.14
