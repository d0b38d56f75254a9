"""Count what the public calls would cost on a GPU, without one. These are counts, not times.

Waits for the GPU, uploads and launches, torch's too, are for a warm call on a batch of 16 images of
128x128. Bytes are for one image of 2048x2048, as if each launch passed once over each of its
tensors. A video has four frames in place of each image.
"""

import argparse
import json

import torch
from gpu.counting import as_on_a_gpu
from gpu.stand_in import DEVICE

import torch_nlm as nlm

BATCH, BATCH_SIDE, LARGE_SIDE, FRAMES = 16, 128, 2048, 4
SIGMA, H = 0.08, 0.1


def pictures(count, channels, side, *, mixed):
    """Waves and squares. If `mixed`, their noise is by turns Poisson, white and correlated."""
    generator = torch.Generator().manual_seed(0)
    rows, columns = torch.meshgrid(*[torch.arange(side)] * 2, indexing="ij")
    phases = torch.arange(count * channels).view(count, channels, 1, 1)
    squares = (rows // 45 + columns // 45) % 2
    clean = 0.35 + 0.15 * (columns / 23 + rows / 37 + phases).sin() + 0.3 * squares
    grain = SIGMA * torch.randn(clean.shape, generator=generator)
    photons = torch.poisson(40 * clean, generator) / 40
    kinds = [photons, clean + grain, clean + 3 * torch.nn.functional.avg_pool2d(grain, 3, 1, 1)]
    return torch.stack([kinds[i % 3 if mixed else 1][i] for i in range(count)])


def forward(module):
    return lambda x: lambda: module(x)


def fitted(quality):
    return lambda x: forward(nlm.Denoise(quality).fit(x.cpu()).to(x.device))(x)


def video(x):
    """The image moves by a pixel each frame, under fresh noise. A batch is one longer clip."""
    frames = torch.cat([x.cpu().roll(step, -1) for step in range(FRAMES)])
    noise = torch.randn(frames.shape, generator=torch.Generator().manual_seed(1))
    clip = (frames + SIGMA * noise).to(x.device)
    return lambda: nlm.denoise_video(clip)


def backward(x):
    """In x and h, without the forward pass."""
    h = torch.nn.Parameter(torch.tensor(H).to(x.device))
    loss = nlm.NLM(7, 21, h=h)(x.requires_grad_()).square().sum()
    return lambda: torch.autograd.grad(loss, (x, h))


# Each case's channels, and what makes its call from an input.
CASES = {
    "nlm": (1, forward(nlm.NLM(7, 21, h=H))),
    "nlm-rgb": (3, forward(nlm.NLM(7, 21, h=H))),
    "pca": (1, forward(nlm.PCANLM(7, 21, 6, h=H))),
    "analyze": (1, lambda x: lambda: nlm.NLM(7, 21, h=H).analyze(x, SIGMA)),
    "backward": (1, backward),
    "fast": (3, forward(nlm.Denoise("fast"))),
    "balanced": (3, forward(nlm.Denoise("balanced"))),
    "mixed": (3, forward(nlm.Denoise("balanced"))),
    "best": (3, forward(nlm.Denoise("best"))),
    "fitted-fast": (3, fitted("fast")),
    "fitted-balanced": (3, fitted("balanced")),
    "video": (3, video),
}


def metered(case, count, side, *, is_warm=False):
    channels, prepare = CASES[case]
    x = pictures(count, channels, side, mixed=case == "mixed")
    with as_on_a_gpu():
        call = prepare(x.to(DEVICE))
        if is_warm and case != "backward":  # which can run once only
            call()
    with as_on_a_gpu() as meter:
        call()
    return meter


def measure(case):
    """The figures, and where they come from."""
    frames = FRAMES if case == "video" else 1
    meter = metered(case, BATCH // frames, BATCH_SIDE, is_warm=True)
    moved = metered(case, 1, LARGE_SIDE).moved_bytes
    figures = {
        "waits": meter.waits.total(),
        "uploads": meter.uploads.total(),
        "launches": meter.launches.total(),
        "bytes_per_pixel": round(moved.total() / frames / LARGE_SIDE**2),
        "float64_megabytes": round(meter.float64_bytes.total() / 1e6, 1),
    }
    sources = {"launches": meter.launches, "waits": meter.waits, "uploads": meter.uploads}
    sources |= {"moved_bytes": moved, "float64_bytes": meter.float64_bytes}
    return figures, sources


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of: {', '.join(CASES)}")
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--lines", type=int, default=0, help="show so many of the largest sources")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown cases: {', '.join(unknown)}")
    results = {}
    for case in arguments.cases or CASES:
        results[case], sources = measure(case)
        if arguments.lines:
            largest = {k: dict((+v).most_common(arguments.lines)) for k, v in sources.items()}
            results[case]["sources"] = largest
        if not arguments.json:
            print(case, *(f"{k}: {v}" for k, v in results[case].items()), sep="\n  ", flush=True)
    if arguments.json:
        print(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
