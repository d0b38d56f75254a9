"""Peak extra memory of one call, each in a new process. Linux only; speed.py runs it."""

import re
import subprocess
import sys
from pathlib import Path

import torch
from common import table

import torch_nlm as nlm


def on_torch(x):
    with nlm.backend("torch"):
        return nlm.NLM(7, 21)(x)


def peer(name):
    def call(x):
        import peers

        return getattr(peers, name)(x, 25)

    return call


CASES = {
    "NLM(7, 21), 4096x4096": (nlm.NLM(7, 21), (1, 4096, 4096)),
    "The same on the torch backend": (on_torch, (1, 4096, 4096)),
    "OpenCV, 4096x4096": (peer("opencv"), (1, 4096, 4096)),
    "scikit-image, 4096x4096": (peer("scikit_image"), (1, 4096, 4096)),
    "100 calls of NLM(7, 21), 512x512": (
        lambda x: [nlm.NLM(7, 21)(x).sum().item() for _ in range(100)],
        (1, 512, 512),
    ),
    "denoise, 1024 RGB 32x32": (nlm.denoise, (1024, 3, 32, 32)),
    "SVDNLM, 256x256": (nlm.SVDNLM(), (1, 256, 256)),
    "SVDNLM, 810x810": (nlm.SVDNLM(), (1, 810, 810)),
    "denoise, 24-megapixel RGB": (nlm.denoise, (3, 4000, 6000)),
    "denoise, 256x256x256": (nlm.Denoise(spatial_dims=3), (1, 256, 256, 256)),
}


def status(field):
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def measure(name):
    call, shape = CASES[name]
    x = (
        torch.randn(shape, generator=torch.Generator().manual_seed(0))
        .mul_(25)
        .add_(torch.linspace(50, 200, shape[-1]))
    )
    call(x[(slice(3), *[slice(24)] * (x.ndim - 1))])  # loads the libraries
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = status("VmRSS")
    call(x)
    return status("VmHWM") - before, x.nbytes


def report(arguments):
    def row(name):
        extra, size = map(int, subprocess.check_output([sys.executable, __file__, name]).split())
        return [name, round(extra / 2**20), extra / size]

    table(["Call, on float32", "Extra MiB, output included", "Times the input"], map(row, CASES))


if __name__ == "__main__":
    print(*measure(sys.argv[1]))
