"""A GPU under the conditions of real programs. The stand-in device runs them at small sizes."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from conftest import on_backend
from support import assert_close, noisy, photo, psnr, tf32_products

import torch_nlm as nlm

pytestmark = [pytest.mark.gpu, pytest.mark.slow]

CLEAN = photo("astronaut", 96)
X = noisy(CLEAN, 0.08)


@pytest.fixture(autouse=True)
def device():
    with on_backend("cuda") as device:
        yield device
    torch.cuda.empty_cache()


@pytest.fixture
def is_real(request):
    return not request.config.getoption("--stand-in")


def test_a_side_stream_gives_the_same_result(device):
    x, stream = X.to(device), torch.cuda.Stream()
    expected = nlm.denoise(x)
    torch.cuda.synchronize()
    with torch.cuda.stream(stream):
        # The input is ready late, so a kernel on any other stream would read it too early.
        late = torch.zeros_like(x)
        for _ in range(20):
            torch.rand(2048, 2048, device=device).sort()
        actual = nlm.denoise(late.copy_(x))
    stream.synchronize()
    assert torch.equal(actual, expected)


def test_threads_with_their_own_streams_do_not_disturb_each_other(device):
    pictures = [noisy(CLEAN, 0.08, seed).to(device) for seed in range(4)]
    expected = [nlm.denoise(x) for x in pictures]
    torch.cuda.synchronize()

    def denoise(x):
        with nlm.backend("cuda"), torch.cuda.stream(torch.cuda.Stream()):
            return nlm.denoise(x)

    with ThreadPoolExecutor(4) as pool:
        actual = list(pool.map(denoise, pictures))
    torch.cuda.synchronize()
    assert all(map(torch.equal, actual, expected))


@pytest.mark.parametrize("is_one_image", [False, True])
def test_more_values_than_an_int32_can_count(device, is_real, is_one_image):
    side, count = (1024, 46**2) if is_real else (64, 2**2)
    if torch.cuda.mem_get_info()[0] < 24 * count * side**2:
        pytest.skip("the GPU has too little memory")
    module, tile = nlm.NLM(3, 5, h=0.3), torch.rand(side, side, device=device)
    across = round(count**0.5)
    x = tile.repeat(across, across) if is_one_image else tile.repeat(count, 1, 1, 1)
    last = module(x).view(-1, x.shape[-1])[-side + 3 :, -side + 3 :]
    assert_close(last, module(tile)[3:, 3:], 1e-5)


def test_tf32_changes_nothing(device):
    x = X.to(device) + 20
    with tf32_products():
        actual = nlm.denoise(x)
    assert psnr(actual, nlm.denoise(x).cpu()) > 65


def test_gradients_repeat_in_deterministic_mode(device, monkeypatch):
    def gradient():
        x = X.to(device).requires_grad_()
        return torch.autograd.grad(nlm.denoise(x, quality="fast").square().sum(), x)[0]

    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.use_deterministic_algorithms(True)
    try:
        assert torch.equal(gradient(), gradient())
    finally:
        torch.use_deterministic_algorithms(False)


def test_a_large_picture_fits_in_little_free_memory(device, is_real):
    repeats = 40 if is_real else 2
    clean = CLEAN.repeat(1, repeats, repeats)
    x = noisy(clean, 0.08).to(device)
    expected = psnr(nlm.denoise(x), clean)
    torch.cuda.empty_cache()
    taken = max(torch.cuda.mem_get_info()[0] - 3 * 2**30, 0) * is_real
    ballast = torch.empty(taken, dtype=torch.uint8, device=device)
    assert psnr(nlm.denoise(x), clean) == pytest.approx(expected, abs=0.02)
    del ballast


def _on_the_cpu(x):
    with nlm.backend("cpu"):
        return nlm.denoise(x[0], quality="fast")


@pytest.mark.filterwarnings("ignore:.*fork")
def test_forked_workers_denoise_on_the_cpu_while_their_parent_uses_the_gpu(device):
    expected = nlm.denoise(X.to(device), quality="fast").cpu()
    loader = torch.utils.data.DataLoader(
        [X, X], num_workers=2, collate_fn=_on_the_cpu, multiprocessing_context="fork"
    )
    assert min(psnr(output, expected) for output in loader) > 50
    assert torch.equal(nlm.denoise(X.to(device), quality="fast").cpu(), expected)


def test_a_large_picture_fits_in_a_small_fraction_of_the_memory(device, is_real):
    if not is_real:
        pytest.skip("the stand-in has no allocator")
    clean = CLEAN.repeat(1, 40, 40)
    x = noisy(clean, 0.08).to(device)
    torch.cuda.set_per_process_memory_fraction(2**31 / torch.cuda.mem_get_info()[1])
    try:
        assert psnr(nlm.denoise(x), clean) > psnr(x, clean) + 6
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_graph_is_captured_while_a_loader_pins_memory(device, is_real):
    loader = torch.utils.data.DataLoader([X] * 64, 2, num_workers=2, pin_memory=is_real)
    module, replay = nlm.Denoise("fast"), None
    for batch in itertools.islice(loader, 3):
        x = batch.to(device, non_blocking=True)
        replay = replay or module.as_graph(x)
        assert psnr(replay(x), module(x).cpu()) > 80
