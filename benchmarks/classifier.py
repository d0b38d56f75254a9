"""What denoising in front of a frozen classifier does for its predictions on noisy pictures.

python benchmarks/classifier.py DATA

It downloads timm's resnet18.a1_in1k from Hugging Face. The pictures have no labels, so a prediction
counts as kept if it is the one that the clean picture gets.
"""

import functools
import sys
from pathlib import Path

import kornia.filters
import timm
import torch
from common import QUALITIES, noisy, run_parts, table
from PIL import Image

import torch_nlm as nlm

sys.path.append(str(Path(__file__).resolve().parent.parent / "tools"))
import simulator

SIGMAS = (10, 25, 50)


def filters(sigma):
    """The peers have sizes that suit the noise, and `denoise` is told nothing."""
    width = 0.5 + sigma / 50
    return {
        "Nothing": lambda x: x,
        "A Gaussian blur": lambda x: kornia.filters.gaussian_blur2d(x, 9, (width, width)),
        "kornia's bilateral filter": lambda x: kornia.filters.bilateral_blur(
            x, 7, 3 * sigma / 255, (1.5, 1.5), color_distance_type="l2"
        ),
        **{quality: functools.partial(nlm.denoise, quality=quality) for quality in QUALITIES},
    }


@torch.no_grad()
def predictions(arguments):
    model = timm.create_model("hf_hub:timm/resnet18.a1_in1k", pretrained=True).eval()
    settings = timm.data.resolve_model_data_config(model)
    *resizing, normalise = timm.data.create_transform(**settings).transforms
    paths = simulator.Photographs(arguments.data, "report").paths
    pictures = (Image.open(path).convert("RGB") for path in paths)
    clean = torch.stack([functools.reduce(lambda x, f: f(x), resizing, each) for each in pictures])

    def classes(x, in_front):
        return torch.cat([model(normalise(in_front(part))).argmax(1) for part in x.split(8)])

    expected, columns = classes(clean, lambda x: x), []
    for sigma in SIGMAS:
        x = noisy(clean, sigma / 255, sigma).clamp(0, 1)
        columns.append([int((classes(x, f) == expected).sum()) for f in filters(sigma).values()])
    header = [f"Predictions kept, of {len(clean)}", *(f"Sigma {sigma}" for sigma in SIGMAS)]
    table(header, zip(filters(0), *columns, strict=True))


if __name__ == "__main__":
    run_parts(__doc__, {"predictions": predictions})
