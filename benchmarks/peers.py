"""Other denoisers, on (C, H, W) tensors from 0 to 255."""

import itertools
import pickle
import subprocess
from pathlib import Path

import cv2
import numpy as np
import skimage.restoration
import torch


def as_bytes(x):
    return x.round().clamp(0, 255).byte().permute(1, 2, 0).contiguous().numpy()


def opencv_call(x, h):
    """With the conversion to 8 bits, which it needs, left outside the call."""
    pixels = as_bytes(x)
    return lambda: cv2.fastNlMeansDenoising(pixels, None, h, 7, 21)


def opencv(x, h):
    return torch.tensor(np.atleast_3d(opencv_call(x, h)())).permute(2, 0, 1).float()


def opencv_in_time(clip, h, reach=2):
    """On a (T, 1, H, W) clip, which is mirrored at its ends."""
    frames = [
        as_bytes(frame)
        for frame in (*clip[1 : reach + 1].flip(0), *clip, *clip[-reach - 1 : -1].flip(0))
    ]
    outputs = [
        cv2.fastNlMeansDenoisingMulti(frames, reach + at, 2 * reach + 1, None, h, 7, 21)
        for at in range(len(clip))
    ]
    return torch.tensor(np.stack(outputs))[:, None].float()


def ffmpeg_nlmeans(clip, strength):
    """FFmpeg's filter, with its default sizes, on each frame of a (T, 1, H, W) clip."""
    import av

    graph, (height, width), outputs = av.filter.Graph(), clip.shape[2:], []
    graph.threads = torch.get_num_threads()
    source = graph.add("buffer", f"video_size={width}x{height}:pix_fmt=gray:time_base=1/25")
    graph.link_nodes(source, graph.add("nlmeans", f"s={strength}"), graph.add("buffersink"))
    graph.configure()
    for frame in clip:
        graph.push(av.VideoFrame.from_ndarray(as_bytes(frame)[..., 0], "gray"))
        outputs.append(graph.pull().to_ndarray())
    return torch.tensor(np.stack(outputs))[:, None].float()


def ffdnet():
    """A network with the layers of FFDNet for grey pictures, and random weights, for its time."""
    widths = [5, *[64] * 14, 4]
    layers = [
        layer
        for pair in itertools.pairwise(widths)
        for layer in (torch.nn.Conv2d(*pair, 3, padding=1), torch.nn.ReLU(inplace=True))
    ]
    network = torch.nn.Sequential(*layers[:-1]).to(memory_format=torch.channels_last)

    @torch.no_grad()
    def call(x, sigma):
        planes = torch.pixel_unshuffle(x[None] / 255, 2)
        planes = torch.cat([planes, torch.full_like(planes[:, :1], sigma / 255)], 1)
        return 255 * torch.pixel_shuffle(network(planes), 2)[0]

    return call


def scikit_image(x, h, sigma=0.0):
    pixels = x.permute(1, 2, 0).numpy()
    output = skimage.restoration.denoise_nl_means(pixels, 7, 10, h, sigma=sigma, channel_axis=-1)
    return torch.tensor(np.atleast_3d(output)).permute(2, 0, 1)


def set_threads(count):
    torch.set_num_threads(count)
    cv2.setNumThreads(count)


# bm3dcpu's settings, from quick to good. The middle one is the unit of time.
BM3DCPU = {
    "bm3dcpu, step 6": {"block_step": 6, "bm_range": 9},
    "bm3dcpu, step 4": {"block_step": 4, "bm_range": 9},
    "bm3dcpu, step 3": {"block_step": 3, "bm_range": 12},
}
UNIT = "bm3dcpu, step 4"
# Its sigma isn't calibrated. These multiples of the true one, for its two steps, did best.
BM3DCPU_SIGMAS = (1.4, 1.2)


def add_option(parser):
    parser.add_argument("--vapoursynth", metavar="PYTHON", help="has bm3dcpu and nlm_ispc")


class VapourSynth:
    """bm3dcpu and nlm_ispc on a grey picture or (T, H, W) clip, in a Python of their own (3.12 or
    later). With several threads, each denoises a copy."""

    def __init__(self, python, threads=1):
        if python is None:
            raise SystemExit("this needs --vapoursynth; see docs/benchmarks.md")
        command = [python, str(Path(__file__).with_name("vapoursynth_worker.py")), str(threads)]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def __call__(self, name, x, **options):
        content = (x / 255).numpy().tobytes()
        pickle.dump((name, options, tuple(x.squeeze(0).shape), content), self.process.stdin)
        self.process.stdin.flush()
        answer = self.process.stdout.read(len(content))
        if not answer:
            raise SystemExit(f"{name} didn't run; see docs/benchmarks.md for what to install")
        return 255 * torch.frombuffer(bytearray(answer), dtype=torch.float32).view(x.shape)

    def bm3dcpu(self, x, sigma, setting=UNIT, **options):
        sigmas = [sigma * factor for factor in BM3DCPU_SIGMAS]
        return self("bm3dcpu", x, sigmas=sigmas, **BM3DCPU[setting], **options)
