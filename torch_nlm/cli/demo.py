"""The ``torch-nlm demo`` command."""

import time
from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np
import torch
from PIL import Image

from ..backends import backend_info
from ..core.choices import QUALITIES
from ..modules.one_call import denoise

SIGMA = 25
# Eileen Collins, by NASA; in the public domain.
PICTURE = Path(__file__).with_name("astronaut.webp")


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, default="torch-nlm-demo.png", help="default: %(default)s"
    )
    parser.add_argument(
        "--quality", choices=QUALITIES, default="balanced", help="default: %(default)s"
    )


def run(arguments: Namespace) -> int:
    info = backend_info()
    backend = info["available"][0]
    device = "cuda" if backend == "cuda" else "cpu"
    clean = torch.tensor(np.array(Image.open(PICTURE))).permute(2, 0, 1).float()
    noisy = clean + SIGMA * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    denoise(noisy[:, :64, :64].to(device), quality=arguments.quality)  # loads the libraries
    start = time.perf_counter()
    output = denoise(noisy.to(device), quality=arguments.quality).cpu()
    seconds = time.perf_counter() - start

    both = torch.cat([noisy, output], -1).round().clamp(0, 255).byte()
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(both.permute(1, 2, 0).numpy()).save(arguments.output)
    before, after = (-10 * ((x - clean) / 255).square().mean().log10() for x in (noisy, output))
    detail = (
        f" (C++, {info['instruction_set']}, {info['threads']} threads)" if backend == "cpu" else ""
    )
    print(f"picture: NASA's astronaut, 512x512 RGB, with noise of sigma {SIGMA}")
    print(f"PSNR:    {before:.2f} dB noisy, {after:.2f} dB denoised ({arguments.quality})")
    print(f"time:    {seconds:.2f} s")
    print(f"backend: {backend}{detail}")
    print(f"saved:   {arguments.output}")
    return 0
