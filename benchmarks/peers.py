"""Other denoisers, on (C, H, W) tensors from 0 to 255."""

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


def scikit_image(x, h, sigma=0.0):
    pixels = x.permute(1, 2, 0).numpy()
    output = skimage.restoration.denoise_nl_means(pixels, 7, 10, h, sigma=sigma, channel_axis=-1)
    return torch.tensor(np.atleast_3d(output)).permute(2, 0, 1)


def bm3d(x, sigma):
    import bm3d as package

    if len(x) == 1:
        return torch.tensor(package.bm3d(x[0].numpy() / 255, sigma / 255))[None] * 255
    return (
        torch.tensor(package.bm3d_rgb(x.permute(1, 2, 0).numpy() / 255, sigma / 255)).permute(
            2, 0, 1
        )
        * 255
    )


def set_threads(count):
    torch.set_num_threads(count)
    cv2.setNumThreads(count)


class Ispc:
    """VapourSynth's nlm_ispc, kept running in a Python of its own (3.12 or later)."""

    def __init__(self, python, threads):
        self.threads = threads
        command = [python, str(Path(__file__).with_name("ispc_worker.py")), str(threads)]
        self.process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )

    def __call__(self):
        """It threads over frames only, so this denoises one 512x512 frame on each thread."""
        print(file=self.process.stdin, flush=True)
        if not self.process.stdout.readline():
            raise SystemExit("nlm_ispc didn't run; install vapoursynth and vapoursynth-nlm-ispc")

    def close(self):
        self.process.communicate()
