"""The step that compares the GPU's results with the CPU's.

`python -m gpu_steps.checks` does the same for compiled modules.
"""

import copy
import functools

import torch

import torch_nlm as nlm
from torch_nlm import cli
from torch_nlm.core.choices import QUALITIES

from .measuring import IS_DRY_RUN, captured, on_gpu, record, recording_faults
from .results import FAILED
from .workloads import HD, ONE, PHOTOGRAPHS, SIZES, H, clean_clip, photograph, with_noise

TOLERANCE_DB = 0.02


def psnr(x, clean):
    return float(-10 * (x.detach().cpu().double() - clean).square().mean().log10())


def compare(name, call, x, clean, call_on_gpu=None):
    """Record the PSNR that `call(x)` reaches on each device."""
    with recording_faults("Checks", name):
        with nlm.backend("cpu"):
            on_cpu = psnr(call(x), clean)
        difference = psnr((call if call_on_gpu is None else call_on_gpu)(x.cuda()), clean) - on_cpu
        verdict = "ok" if abs(difference) <= TOLERANCE_DB else FAILED
        cells = {"Result": verdict, "CPU, dB": f"{on_cpu:.2f}", "GPU minus CPU": difference}
        record("Checks", name, cells)


def gradient(x, clean):
    x = x.detach().requires_grad_()
    error = nlm.denoise(x, quality="fast") - clean.to(x.device)
    return torch.autograd.grad(error.square().sum() / 2, x)[0]


def replayed(module, x):
    """Capture the module on another picture, and replay it on `x`."""
    given = x.flip(-1)
    module(given)
    graph, output = captured(lambda: module(given))
    given.copy_(x)
    graph.replay()
    return output


def _sample(name):
    picture = photograph(name)
    return picture[:, 100:148, 200:248] if IS_DRY_RUN else picture


@on_gpu()
def checks():
    for name in (*PHOTOGRAPHS, "camera"):
        clean = _sample(name)
        compare(name, nlm.denoise, with_noise(clean), clean)
    clean = _sample("astronaut")
    x = with_noise(clean)
    for level in QUALITIES:
        compare(level, nlm.Denoise(level), x, clean)
    compare("photon noise", nlm.denoise, torch.poisson(40 * clean) / 40, clean)
    as_bytes = (255 * x).round().clamp(0, 255).byte()
    compare("8 bits, clipped", lambda x: nlm.denoise(x) / 255, as_bytes, clean)
    large = clean_clip(HD, 1, "cpu")
    compare(HD, nlm.denoise, with_noise(large), large)
    clip = clean_clip(ONE, 4, "cpu")[..., : SIZES[ONE][1] // 2, :]
    compare("video", nlm.denoise_video, with_noise(clip), clip)
    compare("the size of a gradient", functools.partial(gradient, clean=clean), x, 0)

    with nlm.backend("cpu"):
        fitted = nlm.Denoise().fit(x)
    moved = copy.deepcopy(fitted).to("cuda")
    compare("fitted", fitted, x, clean, moved)
    compare("fitted, as a graph", fitted, x, clean, functools.partial(replayed, moved))
    compare("blind, as a graph", nlm.denoise, x, clean, functools.partial(replayed, nlm.denoise))
    compare("blind, by as_graph", nlm.denoise, x, clean, lambda x: nlm.Denoise().as_graph(x)(x))
    has_failed = cli.main(["info", "--check"])
    record("Checks", "torch-nlm info --check", {"Result": FAILED if has_failed else "ok"})


@on_gpu()
def _check_compiled():
    clean = _sample("astronaut")
    x, plain = with_noise(clean), nlm.NLM(7, 21, h=H)
    compare("NLM, torch.compile", plain, x, clean, torch.compile(plain, fullgraph=True))
    with nlm.backend("cpu"):
        fitted = nlm.Denoise().fit(x)
    compiled = torch.compile(copy.deepcopy(fitted).to("cuda"), fullgraph=True)
    compare("fitted, torch.compile", fitted, x, clean, compiled)


if __name__ == "__main__":
    _check_compiled()
