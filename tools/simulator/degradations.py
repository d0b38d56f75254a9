"""Ways in which pictures get their noise. Each takes a scene and returns a `Process`."""

from collections.abc import Callable
from typing import NamedTuple

import cv2
import numpy as np

from .fields import (
    blur,
    chance,
    coordinates,
    filtered,
    jpeg_settings,
    log_uniform,
    normal,
    pick,
    radial_frequency,
    resize,
    smooth_field,
    through_jpeg,
)

WHITE = 255


class Process(NamedTuple):
    """From 0 to 255. `shoot` makes a new noisy picture each time, which is then rounded and
    clipped if `is_bytes`. The other fields are those of `cases.Case`."""

    clean: np.ndarray
    shoot: Callable[[], np.ndarray]
    is_bytes: bool
    unevenness: np.ndarray | float = 1.0
    grey_level: np.ndarray | float = 1.0
    is_toned: bool = False
    may_be_thinned: bool = False


def clean(rng, scene):
    picture = WHITE * scene
    if chance(rng, 0.25):
        picture = picture + rng.uniform(0.2, 1) * (picture - blur(picture, rng.uniform(0.7, 1.5)))
    if chance(rng, 0.3):
        picture = through_jpeg(picture, *jpeg_settings(rng, 70, 98))
    is_bytes = chance(rng, 0.8)
    if is_bytes:
        picture = np.rint(picture).clip(0, WHITE)
    return Process(picture, lambda: picture, is_bytes)


def white(rng, scene):
    picture, sigma, shape = WHITE * scene, log_uniform(rng, 2.5, 70), scene.shape
    if chance(rng, 0.12):
        sigma = sigma * np.exp(rng.uniform(-0.8, 0.8, shape[-1])).astype(np.float32)
    elif chance(rng, 0.06):  # the same noise in every channel
        shape = (*shape[:-1], 1)
    return Process(picture, lambda: picture + sigma * normal(rng, shape), chance(rng, 0.5))


def uneven(rng, scene):
    side, picture, sigma = len(scene), WHITE * scene, log_uniform(rng, 4, 35)
    rows, columns = coordinates(side)
    angle, shape = rng.uniform(0, 2 * np.pi), rng.integers(3)
    if shape == 0:
        ramp = np.cos(angle) * rows + np.sin(angle) * columns
        factor = 1 + rng.uniform(0.3, 0.85) * ramp / np.abs(ramp).max()
    elif shape == 1:
        distance = np.square(rows - rng.uniform(-0.4, 0.4)) + np.square(columns)
        factor = np.exp(
            pick(rng, [-1, 1]) * rng.uniform(0.25, 0.7) * (np.minimum(distance, 2) - 0.7)
        )
    else:
        factor = np.exp(rng.uniform(0.2, 0.5) * smooth_field(rng, side, 2))
    factor, spread = factor.astype(np.float32), pick(rng, [0, 0, rng.uniform(0.4, 0.9)])

    def shoot():
        return picture + sigma * factor * grain(rng, scene.shape, spread)

    return Process(picture, shoot, chance(rng, 0.3), factor)


def grain(rng, shape, spread, across=None):
    noise = blur(normal(rng, shape), spread, across)
    return noise / noise.std()


def photons(rng, scene):
    """A microscope, a telescope or raw data."""
    light = scene ** pick(rng, [1, 1, 2.2])
    peak = log_uniform(rng, 1, 2000)
    read = pick(rng, [0, log_uniform(rng, 0.1, 4)])
    pedestal = pick(rng, [0, rng.uniform(0, 0.1)])
    is_bytes, has_multiplier = chance(rng, 0.4) and peak > 4, chance(rng, 0.3)
    along_rows = rng.uniform(0.3, 0.7) if chance(rng, 0.2) else 0  # a scanner's slow amplifier

    def develop(counts):
        values = WHITE * (counts.astype(np.float32) / peak + pedestal)
        return blur(values, 0.2, along_rows) if along_rows else values

    def shoot():
        counts = rng.poisson(peak * light).astype(np.float32)
        if has_multiplier:
            counts = counts * np.exp(0.45 * normal(rng, counts.shape) / np.sqrt(counts.clip(1)))
            counts *= np.exp(-0.1 / np.maximum(counts, 1))
        return develop(counts + read * normal(rng, counts.shape))

    return Process(develop(peak * light), shoot, is_bytes)


def starry(rng, scene):
    """A faint scene under point sources, which may outshine its noise thousands of times."""
    side, sigma = len(scene), log_uniform(rng, 3, 20)
    is_star = rng.random((side, side, 1)) < log_uniform(rng, 2e-4, 1e-2)
    brightest = log_uniform(rng, 20, 2500)  # in sigmas
    peaks = brightest ** (rng.random(is_star.shape) ** rng.uniform(1, 3))
    width = log_uniform(rng, 0.55, 2.2)
    tint = rng.uniform(0.6, 1, scene.shape)
    stars = blur(np.float32(is_star * peaks * tint), width) * 2 * np.pi * width**2
    nebula = pick(rng, [0, log_uniform(rng, 1, 20)]) * scene
    picture = sigma * (stars.clip(0, brightest) + nebula)
    gain = pick(rng, [0, 1, 1, 1]) * sigma / np.sqrt(log_uniform(rng, 10, 3000))
    deviation = np.sqrt(sigma**2 + gain * picture)
    return Process(picture, lambda: picture + deviation * normal(rng, scene.shape), False)


def bayer(rgb):
    plane = rgb[..., 1].copy()
    plane[::2, ::2], plane[1::2, 1::2] = rgb[::2, ::2, 0], rgb[1::2, 1::2, 2]
    return plane


def mosaic(rng, scene):
    """Raw data that hasn't been demosaiced."""
    response = np.array([rng.uniform(0.4, 0.8), 1, rng.uniform(0.4, 0.8)], np.float32)
    light = bayer(scene**2.2 * response)[..., None]
    peak, read = log_uniform(rng, 50, 3000), rng.uniform(1, 5)

    def shoot():
        return WHITE / peak * (rng.poisson(peak * light) + read * normal(rng, light.shape))

    return Process(WHITE * light, shoot, False)


def demosaiced(plane, method):
    headroom = 8192  # so that noise below black survives as unsigned integers
    stored = (plane * 30000 + headroom).clip(0, 65535).astype(np.uint16)
    if method == "gradient":  # colour differences are interpolated, not colours
        green = cv2.cvtColor(stored, cv2.COLOR_BayerRGGB2RGB_EA)[..., 1].astype(np.float32)
        differences = (stored - green + 32768).clip(0, 65535).astype(np.uint16)
        rgb = cv2.cvtColor(differences, cv2.COLOR_BayerRGGB2RGB) + (green[..., None] - 32768)
    else:
        rgb = cv2.cvtColor(stored, method).astype(np.float32)
    return (rgb - headroom) / 30000


def camera(rng, scene):
    """Mosaic, photons, white balance, demosaicing, colour, tone, the camera's own noise
    reduction, sharpening and JPEG."""
    is_grey = scene.shape[2] == 1
    balance = np.array([rng.uniform(1.3, 2.4), 1, rng.uniform(1.3, 2.4)], np.float32)
    saturation = rng.uniform(1, 1.8)
    to_display = np.float32(saturation * np.eye(3) + (1 - saturation) * np.array([0.25, 0.6, 0.15]))
    exposure = pick(rng, [1, log_uniform(rng, 0.1, 1)])
    light = blur(
        exposure * np.broadcast_to(scene, (*scene.shape[:2], 3)) ** 2.2, rng.uniform(0.4, 1)
    )
    raw = bayer((light @ np.linalg.inv(to_display).T).clip(0) / balance)
    gains = bayer(np.broadcast_to(balance, light.shape))
    peak, read = log_uniform(rng, 60, 3000), log_uniform(rng, 0.5, 4)
    method = pick(
        rng, ["gradient", "gradient", cv2.COLOR_BayerRGGB2RGB, cv2.COLOR_BayerRGGB2RGB_EA]
    )
    toe = log_uniform(rng, 0.003, 0.04)
    chroma_blur = log_uniform(rng, 0.7, 4.5) if chance(rng, 0.8) else 0
    # The camera's noise reduction takes this share of the faint detail under each of these scales.
    luma_smoothing = [
        (rng.uniform(0.2, 0.8), rng.uniform(0.6, 1.3)),
        (rng.uniform(0, 0.6), rng.uniform(1.5, 5)),
    ]
    luma_smoothing = luma_smoothing[: pick(rng, [0, 1, 2, 2, 2])]
    threshold = log_uniform(rng, 1.5, 5) * WHITE / np.sqrt(2 * peak)
    sharpening, radius = pick(rng, [0, rng.uniform(0.2, 1.3)]), rng.uniform(0.7, 1.6)
    jpeg = jpeg_settings(rng, 82, 99) if chance(rng, 0.6) else None
    if chance(rng, 0.35):  # saved again, as software does by default
        jpeg = (
            int(rng.integers(70, 83)),
            cv2.IMWRITE_JPEG_SAMPLING_FACTOR_420,
            int(rng.integers(8)),
        )

    def develop(plane):
        linear = (demosaiced(plane * gains, method) @ to_display.T).clip(0, 1)
        rgb = WHITE * ((linear + toe) ** 0.45 - toe**0.45) / ((1 + toe) ** 0.45 - toe**0.45)
        luma = rgb @ np.array([[0.3], [0.59], [0.11]], np.float32)
        chroma = 0 if is_grey else blur(rgb - luma, chroma_blur)
        for share, scale in luma_smoothing:
            detail = luma - blur(luma, scale)
            luma = luma - share * detail * np.exp(-np.square(detail / threshold))
        if sharpening:
            luma = luma + sharpening * (luma - blur(luma, radius))
        return (luma + chroma).clip(0, WHITE).astype(np.float32)

    def sensor_noise():
        return np.sqrt(peak * raw + read**2) / peak * normal(rng, raw.shape)

    def shoot():
        picture = develop(raw + sensor_noise())
        return through_jpeg(picture, *jpeg) if jpeg else picture

    # Developing isn't linear, so the mean of many shots, the reference of real captures, is
    # shifted from the noise-free one.
    ideal, noise = develop(raw), sensor_noise()
    shift = (develop(raw + noise) + develop(raw - noise)) / 2 - ideal
    return Process(ideal + blur(shift, 3), shoot, True)


def compressed(rng, scene):
    picture, sigma = WHITE * scene, log_uniform(rng, 4, 30)
    jpeg = jpeg_settings(rng, 55, 96)

    def shoot():
        return through_jpeg(picture + sigma * normal(rng, scene.shape), *jpeg)

    return Process(picture, shoot, True)


def resampled(rng, scene):
    side, sigma = len(scene), log_uniform(rng, 3, 35)
    first = max(8, round(side / log_uniform(rng, 0.7, 2.6)))
    small = WHITE * resize(scene, first, first)
    method = pick(rng, [cv2.INTER_LINEAR, cv2.INTER_CUBIC, cv2.INTER_LANCZOS4])
    deviation = sigma * (np.sqrt(small.clip(0) / 128 + 0.1) if chance(rng, 0.3) else 1)

    def shoot():
        return resize(small + deviation * normal(rng, small.shape), side, side, method)

    return Process(resize(small, side, side, method), shoot, chance(rng, 0.5))


def film(rng, scene):
    """Grain that is clumped, often strongest in the middle tones, and often compressed."""
    picture = WHITE * blur(scene, rng.uniform(0, 1.2))
    spread, sigma = log_uniform(rng, 0.4, 1.5), log_uniform(rng, 3, 22)
    across = spread * (rng.uniform(0.6, 1.6) if chance(rng, 0.2) else 1)
    tones = 1 - pick(rng, [0, rng.uniform(0.3, 0.8)]) * np.square(2 * picture / WHITE - 1)
    colourful, fine = pick(rng, [0, 1, rng.random()]), pick(rng, [0, rng.uniform(0, 0.6)])
    jpeg = jpeg_settings(rng, 75, 97) if chance(rng, 0.35) else None
    one_plane = (*scene.shape[:2], 1)

    def shoot():
        clumps = np.sqrt(1 - colourful) * grain(rng, one_plane, spread, across)
        clumps = clumps + np.sqrt(colourful) * grain(rng, scene.shape, spread, across)
        shot = picture + sigma * tones * (clumps + fine * normal(rng, one_plane))
        return through_jpeg(shot, *jpeg) if jpeg else shot

    return Process(picture, shoot, bool(jpeg) or chance(rng, 0.6))


def luma_grain(rng, scene):
    """A camera has removed the noise's colour, and left a faint grain in the brightness."""
    picture, sigma = WHITE * scene, log_uniform(rng, 1.5, 5)
    spread, blotches = rng.uniform(0.45, 1), pick(rng, [0, rng.uniform(0, 0.25)])
    tones = np.exp(rng.uniform(-0.5, 0.8) * scene.mean(-1, keepdims=True))
    jpeg = jpeg_settings(rng, 85, 99) if chance(rng, 0.6) else None

    def shoot():
        luma = grain(rng, tones.shape, spread, spread)
        shot = picture + sigma * tones * (luma + blotches * grain(rng, scene.shape, 3, 3))
        return through_jpeg(shot, *jpeg) if jpeg else shot

    return Process(picture, shoot, True)


def back_projected(rng, scene):
    """CT: filtered back-projection gives noise a power that rises with frequency to a cut-off."""
    side, sigma = len(scene), log_uniform(rng, 2, 30)
    frequency = radial_frequency(side)
    cutoff = rng.uniform(0.25, 0.7)
    window = np.cos(np.pi / 2 * np.minimum(frequency / cutoff, 1)) ** rng.uniform(0.5, 2)
    angle = np.arctan2(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))
    streaks = 1 + pick(rng, [0, rng.uniform(0, 0.5)]) * np.cos(2 * angle + rng.uniform(0, 7))
    response = np.sqrt(frequency + 0.005) * window * streaks
    rows, columns = coordinates(side)
    factor = np.exp(-pick(rng, [0, rng.uniform(0, 0.4)]) * (rows**2 + columns**2 - 0.67))
    picture = WHITE * blur(scene, rng.uniform(0, 0.8))

    def shoot():
        noise = filtered(normal(rng, scene.shape), response)
        return picture + sigma * factor * noise / noise.std()

    return Process(picture, shoot, False, factor)


def magnitude(rng, scene):
    """MRI, perhaps zero-filled."""
    side, sigma = len(scene), log_uniform(rng, 3, 25)
    limit = 0.5 / pick(rng, [1, rng.uniform(1, 2.2)])
    passed = (np.abs(np.fft.fftfreq(side))[:, None] <= limit) & (np.fft.rfftfreq(side) <= limit)
    signal = filtered(WHITE * scene, passed)

    def part():
        return sigma * filtered(normal(rng, scene.shape), passed) / float(np.sqrt(passed.mean()))

    return Process(np.abs(signal), lambda: np.hypot(signal + part(), part()), False)


def speckle(rng, scene):
    """Radar or ultrasound, as intensity or as amplitude."""
    looks, power = log_uniform(rng, 1, 40), pick(rng, [1, 0.5])
    picture = WHITE * (scene ** pick(rng, [1, 2]) + 0.01)
    spread = pick(rng, [0, 0, rng.uniform(0.4, 0.9)])

    def shoot():
        factor = blur(rng.gamma(looks, 1, scene.shape).astype(np.float32), spread) ** power
        return picture * factor / factor.mean()

    return Process(picture, shoot, False)
