"""Random numbers and fields, and filters on (H, W, C) float32 arrays."""

import cv2
import numpy as np

cv2.setNumThreads(1)


def log_uniform(rng, lo, hi):
    return float(np.exp(rng.uniform(np.log(lo), np.log(hi))))


def chance(rng, probability):
    return rng.random() < probability


def pick(rng, options):
    return options[rng.integers(len(options))]


def normal(rng, shape):
    return rng.standard_normal(shape, dtype=np.float32)


def blur(x, sigma, across=None):
    if sigma < 0.2:
        return x
    return cv2.GaussianBlur(x, (0, 0), sigmaX=across or sigma, sigmaY=sigma).reshape(x.shape)


def resize(x, height, width, method=None):
    if method is None:
        method = cv2.INTER_AREA if height < len(x) else cv2.INTER_CUBIC
    return np.atleast_3d(cv2.resize(x, (width, height), interpolation=method))


def standardised(x):
    return (x - x.mean()) / max(x.std(), 1e-12)


def smooth_field(rng, side, cells):
    """(side, side, 1), of deviation one, with about `cells` bumps along a side."""
    return standardised(resize(normal(rng, (cells + 1, cells + 1, 1)), side, side))


def radial_frequency(side):
    """In cycles per pixel, laid out as `rfft2` does."""
    return np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))


def filtered(x, response):
    spectrum = np.fft.rfft2(x, axes=(0, 1)) * response[..., None]
    return np.fft.irfft2(spectrum, x.shape[:2], axes=(0, 1)).astype(np.float32)


def fractal_field(rng, side, exponent):
    """Of deviation one, with an amplitude spectrum that falls as this power of frequency."""
    response = np.maximum(radial_frequency(side), 1 / side) ** -exponent
    return standardised(filtered(normal(rng, (side, side, 1)), response))


def coordinates(side):
    """Rows and columns from -1 to 1, each (side, side, 1)."""
    line = np.linspace(-1, 1, side, dtype=np.float32)
    return [axis[..., None] for axis in np.meshgrid(line, line, indexing="ij")]


def as_bytes(x):
    return np.rint(x).clip(0, 255).astype(np.uint8)


def through_jpeg(x, quality, sampling, shift):
    """Compressed and read back, with the block grid moved by `shift` pixels."""
    padded = np.pad(as_bytes(x), ((shift, 0), (shift, 0), (0, 0)), "reflect")[..., ::-1]
    options = [cv2.IMWRITE_JPEG_QUALITY, quality, cv2.IMWRITE_JPEG_SAMPLING_FACTOR, sampling]
    _, encoded = cv2.imencode(".jpg", np.ascontiguousarray(padded), options)
    decoded = np.atleast_3d(cv2.imdecode(encoded, cv2.IMREAD_UNCHANGED))
    return decoded[shift:, shift:, ::-1].astype(np.float32)


def jpeg_settings(rng, lowest, highest):
    samplings = [getattr(cv2, f"IMWRITE_JPEG_SAMPLING_FACTOR_{name}") for name in (420, 422, 444)]
    return int(rng.integers(lowest, highest + 1)), pick(rng, samplings), int(rng.integers(8))
