"""`Denoise.as_graph` gives the module's results, whether or not it can replay its graph."""

from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
import torch
from conftest import on_backend
from support import assert_close, noisy, photo, psnr

import torch_nlm as nlm

CLEAN = photo("astronaut", 96)
X, ALIKE = noisy(CLEAN, 0.08), noisy(CLEAN, 0.08, 1)


@pytest.fixture
def gpu():
    with on_backend("cuda") as device:
        yield device


def result_and_calls(replay, x):
    """Return the result, and how often the module itself had to run."""
    with mock.patch.object(
        nlm.Denoise, "forward", autospec=True, side_effect=nlm.Denoise.forward
    ) as spy:
        return replay(x), spy.call_count


def with_impulses(x):
    return x.where(torch.rand(x.shape, generator=torch.Generator().manual_seed(0)) > 0.01, 1.5)


@pytest.mark.gpu
@pytest.mark.parametrize("is_fitted", [False, True])
def test_an_input_like_the_example_is_replayed(gpu, is_fitted):
    module = nlm.Denoise().fit(X.to(gpu)) if is_fitted else nlm.Denoise()
    replay = module.as_graph(X.to(gpu))
    first, calls = result_and_calls(replay, ALIKE.to(gpu))
    second = replay(X.to(gpu))
    assert calls == 0
    assert psnr(first, module(ALIKE.to(gpu)).cpu()) > 80
    assert psnr(second, module(X.to(gpu)).cpu()) > 80


@pytest.mark.gpu
@pytest.mark.parametrize(
    "change",
    [
        with_impulses,
        lambda _: torch.poisson(20 * CLEAN, torch.Generator().manual_seed(0)) / 20,
        lambda x: x[..., :64],
        torch.Tensor.double,
    ],
)
def test_any_other_input_goes_to_the_module(gpu, change):
    module, x = nlm.Denoise("fast"), change(ALIKE).to(gpu)
    output, calls = result_and_calls(module.as_graph(X.to(gpu)), x)
    assert calls == 1
    assert torch.equal(output, module(x))


@pytest.mark.gpu
@pytest.mark.parametrize("value", [torch.nan, torch.inf, 1e38, 0.0])
@pytest.mark.parametrize("columns", [1, 96])
def test_a_graph_is_safe_on_values_that_its_example_lacked(gpu, value, columns):
    module, x = nlm.Denoise(), ALIKE.where(torch.arange(96) >= columns, value).to(gpu)
    output = module.as_graph(X.to(gpu))(x)
    torch.testing.assert_close(output.cpu(), module(x).cpu(), atol=1e-3, rtol=0, equal_nan=True)


@pytest.mark.gpu
def test_a_graph_with_more_steps_serves_an_input_that_needs_fewer(gpu):
    module, x = nlm.Denoise("fast"), ALIKE.to(gpu)
    output, calls = result_and_calls(module.as_graph(with_impulses(X).to(gpu)), x)
    assert calls == 0
    assert_close(output, module(x), 1e-5)


@pytest.mark.gpu
def test_a_gradient_passes_through(gpu):
    module, x = nlm.Denoise("fast"), ALIKE.to(gpu).requires_grad_()
    replay = module.as_graph(X.to(gpu))
    actual, expected = (torch.autograd.grad(f(x).square().sum(), x)[0] for f in (replay, module))
    assert_close(actual, expected, 1e-5)


@pytest.mark.gpu
def test_threads_share_a_graph(gpu):
    module = nlm.Denoise("fast").fit(X.to(gpu))
    pictures, replay = [noisy(CLEAN, 0.08, s).to(gpu) for s in range(8)], module.as_graph(X.to(gpu))
    torch.cuda.synchronize()

    def on_a_stream(x):
        with torch.cuda.stream(torch.cuda.Stream()):
            return replay(x)

    with ThreadPoolExecutor(4) as pool:
        outputs = list(pool.map(on_a_stream, pictures))
    torch.cuda.synchronize()
    assert all(map(torch.equal, outputs, map(module, pictures)))


def test_later_changes_to_the_module_do_not_reach_it():
    module = nlm.Denoise("fast")
    replay, expected = module.as_graph(X), module(ALIKE)
    module.strength = 3.0
    assert torch.equal(replay(ALIKE), expected)


def test_many_channels_need_a_fit():
    with pytest.raises(ValueError, match="fit the module first; got 8"):
        nlm.Denoise().as_graph(torch.rand(1, 8, 32, 32))
