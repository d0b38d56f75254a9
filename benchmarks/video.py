"""What `denoise_video` gains over single frames, beside other denoisers, and where it could harm.

python benchmarks/video.py DATA [PART ...] [--vapoursynth PYTHON]
"""

import functools
import multiprocessing
import re
import sys
from pathlib import Path

import numpy as np
import peers
import torch
from common import QUALITIES, SET12, image_set, noisy, race, ratio, run_parts, table
from PIL import Image

import torch_nlm as nlm

sys.path.append(str(Path(__file__).resolve().parent.parent / "tools"))
from simulator.compression import through_codec

CLIPS = ("calendar", "walk", "tennis")
SIGMA, FRAMES = 20, 12


def clip(data, name, mode="L"):
    paths = sorted((data / "video" / name).glob("*.png"))
    frames = np.stack([np.atleast_3d(Image.open(path).convert(mode)) for path in paths])
    return torch.tensor(frames).permute(0, 3, 1, 2).float().contiguous()


def psnrs(frames, clean):
    return 10 * torch.log10(255**2 / (frames - clean).square().mean((1, 2, 3)))


def gains(x, clean, quality):
    alone = nlm.denoise(x, quality=quality)
    return psnrs(nlm.denoise_video(x, quality=quality), clean) - psnrs(alone, clean)


def panned(data, speed, name="boat", size=(240, 272)):
    """The middle of the clip is the same at any speed."""
    picture = image_set(data / "set12")[SET12[name]]
    lefts = 120 + speed * (torch.arange(FRAMES) - FRAMES // 2)
    return torch.stack([picture[:, 136:, left:][:, : size[0], : size[1]] for left in lefts])


def quality(arguments):
    """On luma. Time is in units of `denoise` at the same level, or for the peers at balanced."""
    peers.set_threads(1)
    cleans = [clip(arguments.data, name) for name in CLIPS]
    inputs = [noisy(clean, SIGMA, index) for index, clean in enumerate(cleans)]
    contenders = {}
    for level in QUALITIES:
        contenders[f"{level}, single frames"] = level, functools.partial(nlm.denoise, quality=level)
        contenders[level] = level, functools.partial(nlm.denoise_video, quality=level)
    contenders["OpenCV, 5 frames"] = "balanced", lambda x: peers.opencv_in_time(x, 0.8 * SIGMA)
    contenders["FFmpeg's nlmeans"] = "balanced", lambda x: peers.ffmpeg_nlmeans(x, 0.7 * SIGMA)
    if arguments.vapoursynth:
        bm3dcpu = peers.VapourSynth(arguments.vapoursynth).bm3dcpu
        contenders["bm3dcpu, 5 frames"] = (
            "balanced",
            lambda x: bm3dcpu(x[:, 0], SIGMA, radius=2)[:, None],
        )

    def row(name, level, call):
        x = inputs[1]
        calls = {
            "own": lambda: call(x),
            "one by one": lambda: [nlm.denoise(frame, quality=level) for frame in x],
            "batch": lambda: nlm.denoise(x, quality=level),
        }
        times = race(calls, rounds=2 if level == "best" else 5)
        scores = (
            float(psnrs(call(x), clean).mean()) for x, clean in zip(inputs, cleans, strict=True)
        )
        return [name, *scores, ratio(times, "own", "one by one"), ratio(times, "own", "batch")]

    rows = (row(name, *each) for name, each in contenders.items())
    table(["", *CLIPS, "Time, against a call a frame", "Against one batch"], rows)


def colour(arguments):
    """The gain in RGB, and in brackets on luma."""

    def gain(name, mode, level):
        clean = clip(arguments.data, name, mode)
        return float(gains(noisy(clean, SIGMA), clean, level).mean())

    rows = (
        [
            level,
            *(f"{gain(name, 'RGB', level):.2f} ({gain(name, 'L', level):.2f})" for name in CLIPS),
        ]
        for level in QUALITIES
    )
    table(["Gain", *CLIPS], rows)


def motion(arguments):
    def row(level):
        cleans = [panned(arguments.data, speed) for speed in (0, 8, 20)]
        still, *moving = (float(gains(noisy(c, SIGMA), c, level).mean()) for c in cleans)
        x = noisy(cleans[0], SIGMA)
        calls = nlm.denoise_video, nlm.denoise
        together, alone = (call(x, quality=level).diff(dim=0).std() for call in calls)
        return [level, still, *(f"{gain / still:.0%}" for gain in moving), float(together / alone)]

    header = [
        "",
        "Gain when still",
        "Kept at 8 pixels a frame",
        "At 20",
        "Flicker, over single frames'",
    ]
    table(header, map(row, QUALITIES))


def troubles(data):
    """By name: a clean clip and its noisy one."""
    walk, tennis, calendar = (
        clip(data, name)[..., :160, :192] for name in ("walk", "tennis", "calendar")
    )
    still = panned(data, 0, "lena", (160, 192))
    passing = torch.linspace(0, 1, FRAMES).view(-1, 1, 1, 1)
    flash, covered = tennis.clone(), still.clone()
    flash[5] = 1.3 * flash[5] + 30
    for at, frame in enumerate(covered):
        frame[:, 40:100, 12 * at : 12 * at + 50] = calendar[0, :, :60, :50]
    scenes = {
        "Cuts": torch.cat([walk[:5], tennis[:1], calendar[:2], tennis[5:9]]),
        "A flash": flash,
        "A fade": tennis * (1 - 0.9 * passing),
        "A dissolve": torch.lerp(tennis, walk, passing),
        "An occlusion": covered,
        "A blank scene": torch.full_like(still, 100),
    }
    cases = {name: (clean, noisy(clean, SIGMA)) for name, clean in scenes.items()}
    twice, pattern = torch.arange(FRAMES) // 2, noisy(0 * still[0], SIGMA / 2, 1)
    return cases | {
        "Gain that doubles": (walk, walk + noisy(0 * walk, 12) * (1 + passing)),
        "A fixed pattern of half of sigma": (still, noisy(still, SIGMA) + pattern),
        "Each frame twice": (walk[twice], noisy(walk, SIGMA)[twice]),
    }


def harm(arguments):
    """The mean gain, and in brackets the worst frame's."""
    rows = (
        [
            name,
            *(f"{g.mean():.2f} ({g.min():.2f})" for g in (gains(x, clean, q) for q in QUALITIES)),
        ]
        for name, (clean, x) in troubles(arguments.data).items()
    )
    table(["", *QUALITIES], rows)


def codec(arguments):
    """The clips get noise of sigma 8, and then go through x264 at crf 23."""

    def row(name, mode):
        clean = clip(arguments.data, name, mode)
        frames = noisy(clean, 8).round().clamp(0, 255).byte().permute(0, 2, 3, 1).numpy()
        x = torch.tensor(through_codec(frames, "libx264", crf="23")).permute(0, 3, 1, 2)
        outputs = [nlm.denoise_video(x, sigma) for sigma in (None, 3, 4.5, 6, 8, 11, 15)]
        blind, *by_hand = (float((psnrs(each, clean) - psnrs(x, clean)).mean()) for each in outputs)
        return [f"{name}, {mode}", blind, max(by_hand)]

    rows = (row(name, mode) for mode in ("L", "RGB") for name in CLIPS)
    table(["Gain in dB", "No arguments", "The best sigma"], rows)


def _peak_megabytes(count, level):
    scene = torch.rand(1, 15, 20).repeat_interleave(8, 1).repeat_interleave(8, 2)
    frames = (scene.roll(at, 2) + 0.1 * torch.randn_like(scene) for at in range(count))
    assert sum(1 for _ in nlm.DenoiseVideo(level).stream(frames)) == count
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) // 1024


def memory(_):
    """The peak of a process that streams frames of 120x160."""

    def peak(*arguments):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            return pool.apply(_peak_megabytes, arguments)

    rows = ([level, peak(30, level), peak(3000, level)] for level in QUALITIES[:2])
    table(["MB", "30 frames", "3,000"], rows)


if __name__ == "__main__":
    parts = (quality, colour, motion, harm, codec, memory)
    run_parts(__doc__, {part.__name__: part for part in parts}, configure=peers.add_option)
