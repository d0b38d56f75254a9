"""Draw docs/gallery.md's pictures, and the demo's, from scikit-image's samples and simulations."""

import sys
from pathlib import Path

import numpy as np
import skimage.data
import torch
from PIL import Image, ImageDraw
from simulator.degradations import bayer, demosaiced

import torch_nlm as nlm

ROOT = Path(__file__).resolve().parent.parent
sys.path.append(str(ROOT / "benchmarks"))
from common import phantom  # noqa: E402

SIDE, SHOWN = 192, 384


def sample(name, top=0, left=0, width=SIDE):
    pixels = torch.tensor(np.atleast_3d(getattr(skimage.data, name)())).permute(2, 0, 1) / 255
    return pixels[:, top : top + SIDE, left : left + width]


def with_noise(clean, sigma):
    return clean + sigma * torch.randn(clean.shape)


# Each gives the truth, the input and the output, as (C, H, W) from 0 to 1.


def photograph():
    clean = sample("astronaut", 20, 130)
    x = with_noise(clean, 0.1)
    return clean, x, nlm.denoise(x)


def camera():
    def developed(mosaic):
        light = demosaiced(mosaic, "gradient")
        return torch.tensor(light).permute(2, 0, 1).float().clamp(0, 1) ** (1 / 2.2)

    light = bayer(sample("chelsea", 60, 130).permute(1, 2, 0).numpy() ** 2.2)
    x = developed(torch.poisson(150 * torch.tensor(light)).numpy() / 150)
    return developed(light), x, nlm.denoise(x)


def microscope():
    clean = sample("cell", 280, 330)
    x = torch.poisson(12 * clean) / 12
    return clean, x, nlm.denoise(x)


def mri():
    clean = phantom(96) / 200
    x = torch.hypot(with_noise(clean, 0.1), with_noise(0 * clean, 0.1))
    return [each[None, 40] for each in (clean, x, nlm.denoise(x, spatial_dims=3, noise="rician"))]


def video():
    clean = torch.stack([sample("camera", 60, 130 + 4 * time) for time in range(9)])
    x = with_noise(clean, 0.15)
    return clean[4], x[4], nlm.denoise_video(x)[4]


def bands():
    maps = torch.cat([sample("coffee", 40, 200), sample("gravel"), sample("brick")])
    spectra = torch.exp(-(((torch.linspace(0, 4, 60)[:, None] - torch.arange(5)) / 0.8) ** 2))
    clean = torch.einsum("bk,khw->bhw", spectra / spectra.sum(1, keepdim=True), maps)
    x = with_noise(clean, 0.2)
    return [each[[0, 15, 30]] for each in (clean, x, nlm.denoise(x))]


def complex_data():
    down, across = torch.meshgrid(*[torch.linspace(-1, 1, SIDE)] * 2, indexing="ij")
    phase = 14 * torch.exp(-2 * (down**2 + across**2)) + 6 * across
    clean = torch.polar(torch.ones_like(phase), phase)
    x = clean + torch.randn_like(clean)
    return [(1 + each.angle().cos())[None] / 2 for each in (clean, x, nlm.denoise(x))]


def panel(image, clean, label):
    pixels = (255 * image.expand(3, -1, -1)).round().clamp(0, 255).byte().permute(1, 2, 0)
    picture = Image.fromarray(pixels.numpy()).resize((SHOWN, SHOWN), Image.Resampling.NEAREST)
    text = f"{label}: {-10 * (image - clean).square().mean().log10():.1f} dB"
    ImageDraw.Draw(picture).text((6, 4), text, font_size=18, stroke_width=2, stroke_fill="black")
    return np.asarray(picture)


def main():
    folder = ROOT / "docs/images/gallery"
    folder.mkdir(exist_ok=True)
    for kind in (photograph, camera, microscope, mri, video, bands, complex_data):
        torch.manual_seed(0)
        clean, x, output = kind()
        both = np.hstack([panel(x, clean, "input"), panel(output, clean, "output")])
        Image.fromarray(both).save(folder / f"{kind.__name__.replace('_', '-')}.jpg", quality=85)
    Image.fromarray(skimage.data.astronaut()).save(
        ROOT / "torch_nlm/cli/astronaut.webp", quality=95
    )


if __name__ == "__main__":
    main()
