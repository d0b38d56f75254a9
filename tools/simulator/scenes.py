"""Noise-free scenes: (side, side, 3) float32 arrays from 0 to 1."""

import functools
import string
from pathlib import Path

import cv2
import matplotlib
import numpy as np
import skimage
from PIL import Image, ImageDraw, ImageFont

from . import specimens
from .fields import (
    blur,
    chance,
    coordinates,
    fractal_field,
    log_uniform,
    normal,
    pick,
    resize,
    smooth_field,
)

# Which of the colour photographs each split has. No photograph is in two.
_SPLITS = {"fit": slice(0, 150), "tune": slice(150, 170), "report": slice(170, None)}
_SAMPLES_TO_FIT_ON = (
    "brick chelsea clock_motion grass hubble_deep_field motorcycle_left retina rocket"
)
_FONTS = "DejaVuSans DejaVuSans-Bold DejaVuSerif DejaVuSansMono STIXGeneral STIXGeneralItalic"


class Photographs:
    """The pictures of one split: ``"fit"``, ``"tune"`` or ``"report"``."""

    def __init__(self, data, split):
        data = Path(data)
        self.paths = sorted((data / "train-colour").glob("*.jpg"))[_SPLITS[split]]
        if not self.paths:
            raise SystemExit(f"no photographs in {data / 'train-colour'}")
        if split == "fit":
            samples = sorted(Path(skimage.data_dir).iterdir())
            self.paths += [path for path in samples if path.stem in _SAMPLES_TO_FIT_ON.split()] * 2
        if split == "report":
            self.paths += sorted(
                [*(data / "set12").glob("*.png"), *(data / "mcmaster").glob("*.tif")]
            )

    def crop(self, rng, side, zoom):
        """A random part of a random picture, enlarged by `zoom`, or as near to it as fits."""
        picture = _load(pick(rng, self.paths))
        height, width, _ = picture.shape
        span = max(2, min(round(side / zoom), height, width))
        top, left = rng.integers(height - span + 1), rng.integers(width - span + 1)
        part = picture[top : top + span, left : left + span].astype(np.float32) / 255
        if span == side:
            return part
        if span < side:  # shrunk first, so that its grain and compression aren't enlarged
            part = resize(part, max(2, round(0.75 * span)), max(2, round(0.75 * span)))
        elif chance(rng, 0.5):
            planes = [Image.fromarray(part[..., c]) for c in range(3)]
            return np.dstack([plane.resize((side, side), Image.LANCZOS) for plane in planes])
        return resize(part, side, side)


@functools.cache
def _load(path):
    return np.array(Image.open(path).convert("RGB"))


def photograph(rng, side, photographs):
    return photographs.crop(rng, side, log_uniform(rng, 0.45, 0.85))


def native_photograph(rng, side, photographs):
    """With whatever grain and compression it came with."""
    return photographs.crop(rng, side, 1)


def close_up(rng, side, photographs):
    """As smooth as a crop from a camera of many megapixels."""
    return photographs.crop(rng, side, log_uniform(rng, 1, 6))


def thumbnail(rng, side, photographs):
    return photographs.crop(rng, side, log_uniform(rng, 0.1, 0.4))


@functools.cache
def _font(name, size):
    return ImageFont.truetype(Path(matplotlib.get_data_path(), "fonts/ttf", f"{name}.ttf"), size)


def text(rng, side, _, largest=30, widest_spacing=1.8):
    size = round(log_uniform(rng, 8, largest))
    font, page = _font(pick(rng, _FONTS.split()), size), Image.new("L", (side, side))
    letters = list(string.ascii_lowercase * 2 + string.ascii_uppercase + string.digits + " " * 14)
    drawing = ImageDraw.Draw(page)
    drawing.fontmode = "1" if chance(rng, 0.15) else "L"
    for top in range(
        -int(rng.integers(size)), side, round(size * rng.uniform(1.05, widest_spacing))
    ):
        length = round(2.2 * side / size * (1 if chance(rng, 0.8) else rng.random()))
        drawing.text((rng.integers(-4, 6), top), "".join(rng.choice(letters, length)), 255, font)
    cover = blur(np.atleast_3d(page).astype(np.float32) / 255, rng.uniform(0, 1.1))
    paper, ink = np.ones(3), np.zeros(3)
    if chance(rng, 0.6):
        paper = (
            rng.uniform(0.7, 1) * rng.uniform(0.9, 1, 3) * (1 + 0.03 * smooth_field(rng, side, 2))
        )
        ink = rng.uniform(0, 0.35, 3)
    if chance(rng, 0.15):
        paper, ink = ink, paper
    return paper + (ink - paper) * cover


def drawing(rng, side, _):
    """Flat or shaded shapes, lines and hatching, as in a chart, a cartoon or a phantom."""
    canvas = np.full((side, side, 3), pick(rng, [255, 0, rng.integers(0, 256, 3)]), np.uint8)
    line = pick(rng, [cv2.LINE_AA, cv2.LINE_8])
    for _ in range(round(log_uniform(rng, 1, 80)) - 1):
        colour, (x, y) = rng.integers(0, 256, 3).tolist(), rng.integers(0, side, 2).tolist()
        a, b = (round(log_uniform(rng, 2, side / 2)) for _ in range(2))
        thickness, shape = pick(rng, [-1, -1, 1, 2]), rng.integers(7)
        if shape < 2:
            cv2.rectangle(canvas, (x - a, y - b), (x + a, y + b), colour, thickness, line)
        elif shape < 4:
            cv2.ellipse(
                canvas, (x, y), (a, b), rng.uniform(0, 180), 0, 360, colour, thickness, line
            )
        elif shape < 6:
            cv2.line(
                canvas, (x, y), rng.integers(0, side, 2).tolist(), colour, abs(thickness), line
            )
        else:
            canvas[y : y + 2 * b : rng.integers(2, 7), x : x + 2 * a : rng.integers(1, 4)] = colour
    scene = blur(canvas.astype(np.float32) / 255, pick(rng, [0, 0, rng.uniform(0.4, 1.5)]))
    if chance(rng, 0.4):
        rows, columns = coordinates(side)
        scene = (
            0.7 * scene + 0.15 + rng.uniform(-0.1, 0.1) * rows + rng.uniform(-0.1, 0.1) * columns
        )
    return scene


def _blobs(rng, side, radius, count):
    """Ellipses of random brightness, (side, side, 1)."""
    canvas = np.zeros((side, side), np.uint8)
    for _ in range(count):
        axes = [max(1, round(radius * rng.uniform(0.5, 1.5))) for _ in range(2)]
        centre, value = rng.integers(0, side, 2).tolist(), int(rng.integers(80, 256))
        cv2.ellipse(canvas, centre, axes, rng.uniform(0, 180), 0, 360, value, -1, cv2.LINE_AA)
    return canvas[..., None].astype(np.float32) / 255


def _stain(rng, side):
    """The density of one dye: nuclei, filaments, specks or a mottled sheet."""
    shape = rng.integers(4)
    mottle = np.exp(rng.uniform(0.1, 0.5) * fractal_field(rng, side, rng.uniform(0.7, 1.6)))
    if shape == 0:
        radius = log_uniform(rng, 3, 25)
        count = 1 + round(rng.uniform(0.02, 0.25) * (side / radius) ** 2)
        return _blobs(rng, side, radius, count) * mottle
    if shape == 1:
        ridges = np.exp(-np.square(fractal_field(rng, side, rng.uniform(1.8, 2.6)) / 0.12))
        return (ridges + 0.2) * mottle * (smooth_field(rng, side, 3) + 0.7).clip(0, 1)
    if shape == 2:
        specks = rng.random((side, side, 1)) < log_uniform(rng, 5e-4, 0.02)
        return blur(specks * np.exp(normal(rng, specks.shape)), rng.uniform(0.6, 1.6)) * 4
    return 0.6 * mottle * (fractal_field(rng, side, 1.8) + 1).clip(0, 1.5)


def cells(rng, side, _):
    """Fluorescence: bright structures on black."""
    dyes = blur(np.dstack([_stain(rng, side) for _ in range(3)]), rng.uniform(0.6, 2.5))
    if chance(rng, 0.6):
        dyes = dyes[..., :1] * rng.uniform(0.2, 1, 3).astype(np.float32)
    return rng.uniform(0, 0.1) + dyes / max(dyes.max(), 1e-3) * rng.uniform(0.4, 0.9)


def tissue(rng, side, _):
    """A stained section: dyes that absorb."""
    density = sum(_stain(rng, side) * rng.uniform(0.2, 1.3, 3) for _ in range(rng.integers(2, 5)))
    return rng.uniform(0.85, 1) * blur(np.exp(-density).astype(np.float32), rng.uniform(0.4, 1.3))


def texture(rng, side, _):
    """Pebbles or fibres, all of about one size, that fill the frame."""
    large = round(side * 1.5)
    radius, is_fibre = log_uniform(rng, 1.5, 12), chance(rng, 0.3)
    canvas = np.full((large, large, 3), 60, np.uint8)
    tint, variety = rng.uniform(0.6, 1, 3), rng.uniform(0, 0.15)
    count = min(2500, round(0.6 * (large / radius) ** 2))
    colours = rng.uniform(70, 250, (count, 1)) * (tint + variety * normal(rng, (count, 3)))
    sizes = np.maximum(
        1, radius * rng.uniform(0.5, 1.6, (count, 2)) * ((4, 0.3) if is_fibre else 1)
    )
    places, angles = rng.integers(0, large, (count, 2)), rng.uniform(0, 180, count)
    stones = zip(places.tolist(), sizes.astype(int).tolist(), angles, colours.tolist(), strict=True)
    for (x, y), axes, angle, colour in stones:
        cv2.ellipse(canvas, (x + 1, y + 1), axes, angle, 0, 360, (25, 25, 25), -1)  # its shadow
        cv2.ellipse(canvas, (x, y), axes, angle, 0, 360, colour, -1)
    scene = resize(canvas.astype(np.float32) / 255, side, side)
    return blur(scene * (1 + 0.08 * fractal_field(rng, side, 1.2)), rng.uniform(0, 0.8))


def small_print(rng, side, photographs):
    page = text(rng, side, photographs, largest=14, widest_spacing=1.35)
    return page if chance(rng, 0.5) else (page - page.min()) / max(np.ptp(page), 1e-3)


def fine_texture(rng, side, photographs):
    """Grains of a few pixels, as in a thumbnail of gravel or foliage. It is much like noise."""
    large = round(side * rng.uniform(1.5, 3))
    if chance(rng, 0.3):
        busiest = max(
            (photographs.crop(rng, 96, 0.7) for _ in range(12)),
            key=lambda crop: np.median(abs(np.diff(crop, axis=0))),
        )
        repeats = range(large // 96 + 1)
        rows = [np.hstack([_shuffled(rng, busiest) for _ in repeats]) for _ in repeats]
        scene = np.vstack(rows)[:large, :large]
    else:
        scene = _heap(rng, large, log_uniform(rng, 1.2, 5) * large / side)
    shrink = rng.uniform(0.7, 1)
    planes = [Image.fromarray(np.float32(scene[: round(large * shrink), :, c])) for c in range(3)]
    return np.dstack([plane.resize((side, side), Image.LANCZOS) for plane in planes])


def _shuffled(rng, tile):
    return np.rot90(np.roll(tile, rng.integers(len(tile), size=2), (0, 1)), rng.integers(4))


def _heap(rng, side, spacing):
    """Stones about `spacing` apart, of unequal brightness, with dark gaps between them."""
    is_centre = rng.random((side, side)) < spacing**-2
    is_centre[0, 0] = True
    _, stone = cv2.distanceTransformWithLabels(
        np.uint8(~is_centre), cv2.DIST_L2, 5, labelType=cv2.DIST_LABEL_PIXEL
    )
    is_edge = (stone != np.roll(stone, 1, 0)) | (stone != np.roll(stone, 1, 1))
    gaps = blur(np.float32(is_edge)[..., None], spacing * rng.uniform(0.03, 0.15))
    depth = rng.uniform(0.3, 1.5) * np.exp(0.6 * smooth_field(rng, side, round(side / spacing) + 1))
    count = stone.max() + 1
    brightness = 0.62 + rng.uniform(0.06, 0.22) * normal(rng, (count, 1))
    colours = brightness * (rng.uniform(0.7, 1, 3) + rng.uniform(0, 0.1) * normal(rng, (count, 3)))
    return colours[stone].clip(0.05, 1) * np.exp(-depth * gaps)


def ground(rng, side, _):
    """Stones of two sizes with rough faces, lit from one side, and seen from far away."""
    large = 3 * side
    spacing = log_uniform(rng, 1.4, 4.5) * 3
    is_coarse = smooth_field(rng, large, round(large / spacing / 2) + 1) > rng.uniform(-1, 1)
    scene = np.where(is_coarse, *(_heap(rng, large, spacing * each) for each in (1, 0.6)))
    relief = blur(np.float32(scene.mean(-1, keepdims=True)), 0.2 * spacing)
    lit = rng.uniform(0, 1) * (relief - np.roll(relief, round(0.3 * spacing) + 1, (0, 1)))
    rough = rng.uniform(0, 0.2) * fractal_field(rng, large, rng.uniform(0.3, 1))
    scene = np.float32((scene + lit) * np.exp(rough)).clip(0.02, 1) ** log_uniform(rng, 0.7, 1.5)
    width = round(large * rng.uniform(0.7, 1))
    planes = [Image.fromarray(scene[:, :width, c]).resize((side, side)) for c in range(3)]
    return np.dstack(planes)


def marks(rng, side, _):
    """Dots or dashes in rows, as in a halftone, a grid of wells or a dashed pattern."""
    down, across = (round(log_uniform(rng, 3, 16)) for _ in range(2))
    height, length = (max(1, round(rng.uniform(0, 0.6) * each)) for each in (down, across))
    slant, variety = pick(rng, [0, 0, rng.integers(across)]), pick(rng, [0, 1, 3])
    missing, cover = pick(rng, [0, 0, rng.uniform(0, 0.4)]), np.zeros((side, side, 1), np.float32)
    for row, top in enumerate(range(int(rng.integers(down)), side, down)):
        for left in range(row * slant % across, side, across):
            right = left + length + rng.integers(variety + 1)
            cover[top : top + height, left:right] = rng.random() > missing
    paper, ink = rng.permutation([rng.uniform(0, 0.35, 3), rng.uniform(0.6, 1, 3)])
    return paper + (ink - paper) * blur(cover, pick(rng, [0, 0, rng.uniform(0.3, 0.9)]))


def aliased(rng, side, photographs):
    """A thumbnail that was shrunk without enough smoothing, as those of many datasets were."""
    large = round(side * rng.uniform(1.5, 4))
    picture = photographs.crop(rng, large, log_uniform(rng, 0.3, 1))
    picture = resize(
        blur(picture, rng.uniform(0, 0.4) * large / side), side, side, cv2.INTER_LINEAR
    )
    return (picture - picture.min()) / max(np.ptp(picture), 0.2) if chance(rng, 0.5) else picture


def smooth(rng, side, _):
    if chance(rng, 0.5):
        return specimens.smooth(rng, (side, side)) * rng.uniform(0.5, 1, 3)
    return np.dstack([specimens.smooth(rng, (side, side)) for _ in range(3)])


def organ(rng, side, _):
    return specimens.organ(rng, (side, side)).repeat(3, -1)


_PHOTOGRAPHED = (photograph, native_photograph, close_up, thumbnail)
_DRAWN = (text, drawing, cells, tissue, texture)
SCENES = {scene.__name__: scene for scene in (*_PHOTOGRAPHED, *_DRAWN)}
# These are easily taken for noise, or lost in it.
_DECEPTIVE = (small_print, fine_texture, aliased, smooth, organ, ground, marks)
DECEPTIVE = {scene.__name__: scene for scene in _DECEPTIVE}


def render(name, rng, side, photographs, channels):
    scene = (SCENES | DECEPTIVE)[name](rng, side, photographs)
    scene = np.rot90(scene, 0 if name == "text" else rng.integers(4))
    if channels == 1:
        scene = scene[..., :1] if name == "smooth" else scene.mean(-1, keepdims=True)
    return np.ascontiguousarray(scene.clip(0, 1), np.float32)
