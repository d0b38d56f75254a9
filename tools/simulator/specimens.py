"""Noise-free specimens, as pictures or volumes of one channel from 0 to 1, with that axis last."""

import numpy as np

from .family import frequencies, shaped
from .fields import chance, log_uniform, normal, pick, standardised


def _blurred(x, widths):
    along = frequencies(x.shape[:-1])
    squares = sum((each * width) ** 2 for each, width in zip(along, widths, strict=True))
    return shaped(np.float32(x), np.exp(-2 * np.pi**2 * squares))


def _field(rng, size, widths):
    return standardised(_blurred(normal(rng, (*size, 1)), widths))


def _pitch(rng, size):
    """Slices may lie further apart than pixels."""
    return np.array([pick(rng, [1, 1, log_uniform(rng, 1, 5)]), 1, 1])[-len(size) :]


def _distance(size, centre, radii):
    """Return the distance from a centre, in units of an ellipsoid's radii."""
    axes = zip(np.ogrid[tuple(map(slice, size))], centre, radii, strict=True)
    return np.sqrt(sum(np.float32((at - c) / r) ** 2 for at, c, r in axes))[..., None]


def _particles(rng, size, pitch):
    """Balls or hollow shells."""
    radius, density = log_uniform(rng, 2, 14), np.zeros((*size, 1), np.float32)
    count = min(1 + round(rng.uniform(0.01, 0.12) * np.prod(size * pitch / radius)), 25)
    for _ in range(count):
        radii = radius * rng.uniform(0.7, 1.4, len(size)) / pitch
        distance = _distance(size, rng.random(len(size)) * size, radii)
        is_inside = abs(distance - 1) * radius < 1 if chance(rng, 0.25) else distance < 1
        density = np.maximum(density, np.float32(rng.uniform(0.4, 1)) * is_inside)
    return density


def _unit_range(x):
    return np.float32((x - x.min()) / max(np.ptp(x), 1e-6))


def smooth(rng, size):
    """Clouds, filaments or particles, under optics that are wider than a pixel."""
    pitch, shape = _pitch(rng, size), rng.integers(5)
    field = _field(rng, size, log_uniform(rng, 1.5, 9) / pitch)
    if shape == 0:
        density = field
    elif shape == 1:
        density = np.exp(-np.square(field / rng.uniform(0.15, 0.5)))
    elif shape == 2:
        radius = np.sqrt(sum((f / p) ** 2 for f, p in zip(frequencies(size), pitch, strict=True)))
        density = shaped(normal(rng, field.shape), (radius + 0.02) ** -rng.uniform(1, 2.5))
    else:
        density = _particles(rng, size, pitch) * (1 + rng.uniform(0, 0.3) * field)
    scene = _unit_range(_blurred(density, log_uniform(rng, 0.6, 2.5) / pitch))
    return np.float32(rng.uniform(0, 0.3) + rng.uniform(0.2, 0.7) * scene)


def organ(rng, size):
    """A body of finely textured tissue, perhaps with parts, in air that has no signal."""
    pitch, middle = _pitch(rng, size), np.array(size) / 2
    radii = middle * rng.uniform(0.6, 1.05, len(size))
    radii[0] *= pick(rng, [1, 10]) if len(size) == 3 else 1
    body = np.float32(_distance(size, middle * rng.uniform(0.9, 1.1, len(size)), radii) < 1)
    texture = _field(rng, size, log_uniform(rng, 0.7, 2.5) / pitch)
    if chance(rng, 0.3):
        texture = np.tanh(2 * texture)
    parts = pick(rng, [0, 0, rng.uniform(-0.7, 0.7)])
    tissue = 1 + log_uniform(rng, 0.02, 0.25) * texture
    if parts:
        tissue = tissue + parts * _particles(rng, size, pitch)
    scene = _blurred(body * tissue, pick(rng, [0, rng.uniform(0, 0.8)]) / pitch)
    return np.float32(0.5 * scene.clip(0, 2))


def phantom(rng, size):
    """Sharp parts of even brightness."""
    pitch = _pitch(rng, size)
    parts = _particles(rng, size, pitch) + (_field(rng, size, rng.uniform(2, 8) / pitch) > 0.3) / 2
    return _unit_range(_blurred(parts, pick(rng, [0, rng.uniform(0.3, 1)]) / pitch))
