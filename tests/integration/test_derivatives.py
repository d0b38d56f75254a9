"""Every route to a derivative gives the right one, for every module and on every backend."""

import pytest
import torch
from support import DENOISERS, assert_close, noisy, photo, rand
from torch import nn
from torch.autograd import forward_ad

import torch_nlm as nlm

SIGMA = 0.1
X = noisy(photo("astronaut", 12, 100, 190).double()[None], SIGMA)
V, W = rand(*X.shape, seed=1) - 0.5, rand(*X.shape, seed=2) - 0.5
BASIS = rand(4, 27) - 0.5

# Those that estimate nothing from the image, so that finite differences apply.
FIXED = {
    "NLM": lambda: nlm.NLM(3, 5),
    "max-patch": lambda: nlm.NLM(3, 5, center="max", aggregation="patch"),
    "LJS": lambda: nlm.NLM(3, 5, center=nlm.LJSCenterWeight(5), patch_weights="gaussian"),
    "PCANLM": lambda: nlm.PCANLM(3, 5, basis=BASIS),
    "GroupWiener": lambda: nlm.GroupWiener(
        nlm.NLM(3, 5), patch_size=3, search_size=5, group_size=6
    ),
}


def gradient(function, x, weights, **options):
    x = x if x.requires_grad else x.clone().requires_grad_()
    return torch.autograd.grad(function(x), x, weights, **options)[0]


def central_difference(function, x, step=1e-6):
    return (
        function(x + step * V[:, : x.shape[1]].to(x))
        - function(x - step * V[:, : x.shape[1]].to(x))
    ) / (2 * step)


@pytest.fixture(params=DENOISERS)
def denoise(request):
    module = DENOISERS[request.param]()
    return lambda x: module(x, SIGMA)


def test_forward_and_reverse_mode_agree(denoise):
    backward = gradient(denoise, X, W)
    output, tangent = torch.func.jvp(denoise, (X,), (V,))
    assert_close(output, denoise(X), 1e-8)
    assert_close((tangent * W).sum(), (backward * V).sum(), 1e-7)
    assert_close(torch.func.grad(lambda x: (denoise(x) * W).sum())(X), backward, 1e-8)


def test_dual_tensors(device):
    layer, x = nlm.NLM(3, 5, h=0.2), X.to(device)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(layer(forward_ad.make_dual(x, V.to(x)))).tangent
    assert_close(tangent, central_difference(layer, x), 1e-6)


@pytest.mark.parametrize("name", FIXED)
def test_second_derivatives_by_both_routes(name, device):
    module = FIXED[name]().to(device)
    x = X.to(device)[:, : 1 if name == "GroupWiener" else 3]
    direction = V[:, : x.shape[1]].to(x)

    def loss(x):
        return module(x, SIGMA).square().sum()

    expected = central_difference(lambda x: gradient(loss, x, None), x)
    twice_back = gradient(lambda x: gradient(loss, x, None, create_graph=True), x, direction)
    assert_close(twice_back, expected, 1e-5)
    assert_close(torch.func.jvp(torch.func.grad(loss), (x,), (direction,))[1], expected, 1e-5)


def test_second_derivatives_in_h_and_the_basis(device):
    def denoise(x, h, basis):
        return nlm.functional.pca_nlm(x, h=h, basis=basis, patch_size=3, search_size=3)

    inputs = (X[:, :1, :5, :4], torch.tensor(0.3).double(), BASIS[:2, :9])
    inputs = [each.to(device).clone().requires_grad_() for each in inputs]
    assert torch.autograd.gradcheck(denoise, inputs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(denoise, inputs, fast_mode=True)


def test_an_exported_program_refuses_forward_mode():
    program = torch.export.export(nlm.NLM(3, 5, h=0.2), (X,)).module()
    with pytest.raises(RuntimeError, match="differentiate the module"):
        torch.func.jvp(program, (X,), (V,))


@pytest.mark.parametrize("name", DENOISERS)
def test_vmap_is_a_loop(name):
    module, batches = DENOISERS[name](), torch.stack([X, 2 * X.flip(2), X + V])
    assert_close(torch.vmap(module)(batches), torch.stack([module(x) for x in batches]), 1e-7)


def test_gradients_per_sample_and_the_jacobian(device):
    layer = nlm.NLM(3, 5, h=nn.Parameter(torch.tensor(0.2))).to(device, torch.float64)
    images = torch.cat([X, X + V]).to(device)

    def loss(h, x):
        return torch.func.functional_call(layer, {"h": h}, x).square().sum()

    each = torch.vmap(torch.func.grad(loss), (None, 0))(layer.h.detach(), images)
    expected = [torch.autograd.grad(loss(layer.h, x), layer.h)[0] for x in images]
    assert_close(each, torch.stack(expected), 1e-8)
    small = images[0, 0, :5, :5]
    jacobian = torch.func.jacrev(layer)(small)
    assert_close(jacobian, torch.func.jacfwd(layer)(small), 1e-9)
    assert_close(jacobian.view(25, 25).trace(), layer.analyze(small, SIGMA).divergence[0], 1e-9)
