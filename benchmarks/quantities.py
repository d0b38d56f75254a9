"""What `denoise` keeps of the quantities that users measure, and what it invents, beside PSNR.

python benchmarks/quantities.py DATA [PART ...]

Every call has no arguments but the layout. A size is given as a fraction of the input's own.
"""

import numpy as np
import torch
from common import QUALITIES, image_set, load, noisy, psnr, run_parts, table
from scipy import ndimage, special

import torch_nlm as nlm

SEEDS = range(4)
# A peak in a matched filter, in standard deviations.
SIGNAL_TO_NOISE = (4, 5, 6, 8, 12, 24)


def normal(seed, *shape):
    return np.random.default_rng(seed).standard_normal(shape).astype("f4")


def squared_distances(seed, pitch, *size):
    """Return the squared distance to the nearest centre. Each cube of side `pitch` holds one."""
    places = np.indices(size)
    centres = np.random.default_rng(seed).uniform(0.4, 0.6, (len(size), *size)) * pitch
    return ((places % pitch - centres[(slice(None), *(places // pitch))]) ** 2).sum(0)


def fraction(pairs):
    after, before = np.sum(list(pairs), 0)
    return f"{after / before:.0%}"


def flux(_):
    """The light within three widths of Gaussian spots on a flat sky."""

    def measured(width, ratio, seed):
        squares = squared_distances(seed, 48, 384, 384)
        x = ratio / (np.pi**0.5 * width) * np.exp(-squares / (2 * width**2)) + normal(
            seed, 384, 384
        )
        return [each[squares < (3 * width) ** 2].sum() for each in (nlm.denoise(x), x)]

    rows = (
        [width, *(fraction(measured(width, r, seed) for seed in SEEDS) for r in SIGNAL_TO_NOISE)]
        for width in (0.6, 1.2, 2.0, 4.0)
    )
    table(["Width, and signal-to-noise ratio", *map(str, SIGNAL_TO_NOISE)], rows)


def events(_):
    """The height of a cell's brightening in one frame, and of a transient that decays over four."""

    def measured(radius, ratio, decay, seed):
        cells = squared_distances(seed, 32, 96, 96) < radius**2
        course = np.r_[np.zeros(9), decay ** np.arange(7.0)][:, None, None]
        x = cells * (6 + ratio / (np.pi**0.5 * radius) * course) + normal(seed, 16, 96, 96)
        return [(clip[9] - clip[:5].mean(0))[cells].sum() for clip in (nlm.denoise_video(x), x)]

    rows = (
        [
            f"{name}, radius {radius}",
            *(fraction(measured(radius, r, decay, s) for s in SEEDS[:2]) for r in SIGNAL_TO_NOISE),
        ]
        for name, decay in (("Spike", 0), ("Transient", 0.78))
        for radius in (2.5, 5)
    )
    table(["Event, and signal-to-noise ratio", *map(str, SIGNAL_TO_NOISE)], rows)


def activation(_):
    """A ball of radius 3 follows a task through 48 volumes, which are passed as channels."""

    def measured(sigmas, seed):
        active, task = squared_distances(seed, 24, 24, 24, 24) < 9, np.arange(48) // 8 % 2 == 1
        tissue = 20 * ndimage.gaussian_filter(normal(99, 24, 24, 24), 1)
        x = tissue + sigmas * active * task[:, None, None, None] + normal(seed, 48, 24, 24, 24)
        output = nlm.denoise(x, spatial_dims=3, channel_axis=0)
        return [(a[task].mean(0) - a[~task].mean(0))[active].sum() for a in (output, x)]

    sizes = (0.25, 0.5, 0.75, 1.5)
    kept = [fraction(measured(sigmas, seed) for seed in SEEDS) for sigmas in sizes]
    table(["Change, in sigmas", *map(str, sizes)], [["Kept", *kept]])


def edges(_):
    """A blurred disc's radius is found from its light, in a ring of ten pixels around its edge."""
    distance = np.sqrt(squared_distances(0, 96, 384, 384)) - 30
    ring = abs(distance) < 5

    def shift(contrast, seed):
        x = contrast * special.ndtr(-distance) + normal(seed, 384, 384)
        return 10 * (nlm.denoise(x) - x)[ring].mean() / contrast

    contrasts = (0.5, 1, 2, 8)
    shifts = [f"{np.mean([shift(each, seed) for seed in SEEDS]):+.3f}" for each in contrasts]
    table(["Contrast, in sigmas", *map(str, contrasts)], [["Shift in pixels", *shifts]])


def specks(_):
    """Connected spots of over one sigma in the result of pure noise, in each million pixels."""

    def count(quality, seed):
        return ndimage.label(abs(nlm.denoise(normal(seed, 1000, 1000), quality=quality)) > 1)[1]

    def in_video(quality):
        frames = nlm.denoise_video(normal(0, 16, 500, 500), quality=quality)
        return sum(ndimage.label(abs(frame) > 1)[1] for frame in frames) / 4

    rows = [
        ["Pictures", *(np.mean([count(q, seed) for seed in range(8)]) for q in QUALITIES)],
        ["Video", *map(in_video, QUALITIES)],
    ]
    table(["", *QUALITIES], rows)


def light(arguments):
    """The total of real dim captures, and of a photograph as integer counts."""
    paths = sorted((arguments.data / "fluorescence").glob("*_real.png"))
    inputs = {path.stem.removesuffix("_real"): load(path) for path in paths}
    scene, generator = image_set(arguments.data / "set12")[0], torch.Generator().manual_seed(0)
    for photons in (0.05, 0.2, 1):
        counts = torch.poisson(photons * scene / scene.mean(), generator)
        inputs[f"uint8, {photons} photons"] = counts.byte()
    rows = ([name, f"{nlm.denoise(x).sum() / x.sum():.1%}"] for name, x in inputs.items())
    table(["", "Light kept"], rows)


def impulses(arguments):
    """Set12 at 0.6 of its contrast and sigma 8, with pixels that are stuck at 255."""
    cleans = [0.6 * picture for picture in image_set(arguments.data / "set12")]

    def score(density, outliers, index, clean):
        is_hot = np.random.default_rng(100 + index).random(clean.shape) < density
        x = noisy(clean, 8, index).masked_fill(torch.from_numpy(is_hot), 255)
        return psnr(nlm.denoise(x, outliers=outliers), clean)

    densities = (0, 0.0005, 0.005, 0.02, 0.05)
    rows = (
        [how, *(np.mean([score(d, how, *each) for each in enumerate(cleans)]) for d in densities)]
        for how in ("remove", "keep")
    )
    table(["PSNR", *(f"{density:.2%}" for density in densities)], rows)


if __name__ == "__main__":
    parts = (flux, events, activation, edges, specks, light, impulses)
    run_parts(__doc__, {part.__name__: part for part in parts})
