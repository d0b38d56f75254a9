"""One wide family of noise, which is meant to cover the kinds that have no name of their own.

Its spectrum, its distribution and its dependence on brightness are drawn independently. The
functions take pictures or volumes, with their channels last.
"""

import numpy as np
from scipy import fft, ndimage

from .degradations import WHITE, Process
from .fields import chance, log_uniform, normal, pick


def frequencies(size):
    """Return the frequency along each axis in cycles per pixel, laid out as `rfftn` does."""
    along = [*map(fft.fftfreq, size[:-1]), fft.rfftfreq(size[-1])]
    return np.meshgrid(*map(np.float32, along), indexing="ij", sparse=True)


def shaped(x, response):
    """Filter the spatial axes."""
    axes = range(x.ndim - 1)
    return fft.irfftn(fft.rfftn(x, axes=axes) * response[..., None], x.shape[:-1], axes=axes)


def _radius(rng, along):
    """A radial frequency whose axes may be stretched, and sheared in the last two."""
    if chance(rng, 0.35):
        along = [each * log_uniform(rng, 0.55, 1.8) for each in along]
        along[-1] = along[-1] + pick(rng, [0, rng.uniform(-0.7, 0.7)]) * along[-2]
    return np.sqrt(sum(each**2 for each in along))


def _along_a_scan(rng, along):
    """A detector hands a part of each pixel on to the next, or overshoots."""
    part = pick(rng, [rng.uniform(0.1, 0.45), rng.uniform(-0.3, 0.75)])
    delay = np.exp(-2j * np.pi * pick(rng, along))
    return pick(rng, [1 / (1 - part * delay), 1 + 1.3 * part * delay])


def _blurred(rng, along):
    radius = _radius(rng, along) / log_uniform(rng, 0.14, 0.6)
    floor = pick(rng, [0, 0, log_uniform(rng, 0.01, 0.3)])
    return np.sqrt(np.exp(-(radius ** pick(rng, [2, 2, 1.3, 4, 10]))) + floor)


def _any_curve(rng, along):
    logs = np.cumsum(rng.normal(rng.uniform(-0.4, 0.15), 0.3, 6))
    return np.exp(np.interp(_radius(rng, along), np.linspace(0, 0.6, 6), logs))


def _reconstructed(rng, along):
    """Back-projection has a ramp and a cut-off, and may lack a wedge of directions."""
    first, second = along[pick(rng, [0, -2])], along[-1]
    radius = np.hypot(first, second) if chance(rng, 0.6) else _radius(rng, along)
    response = (radius + 0.02) ** rng.uniform(0.25, 0.6)
    response = response / (1 + (radius / rng.uniform(0.2, 0.55)) ** rng.uniform(3, 9))
    return response * (abs(first) <= abs(second) * pick(rng, [1e9, rng.uniform(1, 3)]) + 0.01)


def _with_peak(rng, along):
    """Interference puts some of the power into a narrow band."""
    centre, width = rng.uniform(-0.5, 0.5, len(along)), log_uniform(rng, 0.01, 0.08)
    peak = np.exp(
        -sum((abs(a) - abs(c)) ** 2 for a, c in zip(along, centre, strict=True)) / width**2
    )
    return np.sqrt(1 + log_uniform(rng, 0.05, 0.6) * peak / max(peak.mean(), 1e-6))


def _interpolated(rng, along):
    """Registration shifts an image by a fraction of a pixel."""
    response = 1
    for each in along[-2:]:
        part = rng.uniform(0, 0.5)
        response = response * (1 - part + part * np.exp(-2j * np.pi * each))
    return response


_SPECTRA = (*[_along_a_scan, _blurred, _any_curve] * 2, _reconstructed, _with_peak, _interpolated)


def any_spectrum(rng, size, white=0.25):
    """Return a function that filters white noise and keeps its variance."""
    if chance(rng, white):
        return lambda noise: noise
    along = frequencies(size)
    if len(size) == 3 and chance(rng, 0.3):  # The slices were made one by one.
        along = along[1:]
    response = pick(rng, _SPECTRA)(rng, along) * np.ones_like(sum(frequencies(size)))
    response = np.complex64(response / np.sqrt(np.mean(abs(response) ** 2) + 1e-30))
    return lambda noise: shaped(noise, response)


def _any_distribution(rng):
    """Return a function that draws independent values of mean zero and variance one."""
    freedom, looks, density = rng.uniform(4.5, 12), log_uniform(rng, 2, 20), rng.uniform(0.3, 0.8)
    others = [
        lambda shape: rng.standard_t(freedom, shape) * np.sqrt(1 - 2 / freedom),
        lambda shape: rng.laplace(0, np.sqrt(0.5), shape),
        lambda shape: (rng.gamma(looks, 1, shape) - looks) / np.sqrt(looks),
        lambda shape: rng.uniform(-1, 1, shape) * np.sqrt(3),
        lambda shape: normal(rng, shape) * np.sqrt((rng.random(shape) < density) / density + 0.01),
    ]
    return pick(rng, others) if chance(rng, 0.3) else lambda shape: normal(rng, shape)


def _any_level_function(rng, scene):
    """Return each pixel's standard deviation, whose mean square is one."""
    if chance(rng, 0.5):
        return np.float32(1)
    height = (scene - scene.min()) / max(np.ptp(scene), 1e-6)
    rising = (height + log_uniform(rng, 0.02, 1)) ** pick(rng, [1, 1, rng.uniform(0.5, 2.2)])
    bent = np.exp(np.interp(height, np.linspace(0, 1, 4), np.cumsum(rng.normal(0, 0.6, 4))))
    variance = pick(rng, [rising, rising, bent])
    return np.float32(np.sqrt(variance / variance.mean()))


def general(rng, scene, ratios=(0.04, 1)):
    """`ratios` are the limits of the noise's deviation over the scene's."""
    picture, channels = WHITE * scene, scene.shape[-1]
    contrast = max(float(np.sqrt(picture.reshape(-1, channels).var(0).mean())), 12)
    sigma = contrast * log_uniform(rng, *ratios)
    is_bytes = chance(rng, 0.3) and sigma < 40
    deviation = sigma * _any_level_function(rng, scene)
    draw, filtered = _any_distribution(rng), any_spectrum(rng, scene.shape[:-1])
    shared = pick(rng, [0, 0, 0, rng.random()]) * (channels > 1)

    def shoot():
        noise = np.float32(draw(scene.shape))
        if shared:
            noise = np.sqrt(1 - shared) * noise + np.sqrt(shared) * draw((*scene.shape[:-1], 1))
        return picture + deviation * filtered(np.float32(noise))

    return Process(picture, shoot, is_bytes)


def faint(rng, scene):
    """The scene lies far under the noise."""
    return general(rng, scene, (0.5, 6))


def multiplied(rng, scene):
    """A few photons through a multiplier tube, as in a confocal or two-photon microscope."""
    light = scene - rng.uniform(0, 1) * scene.min()
    photons = log_uniform(rng, 0.15, 40) * light / max(light.mean(), 0.1 * light.max(), 1e-6)
    evenness, read = pick(rng, [1e3, log_uniform(rng, 1, 8)]), pick(rng, [0, rng.uniform(0, 0.3)])
    gain = WHITE / (photons.max() + 4 * np.sqrt(photons.max()) + 2) * rng.uniform(0.4, 1.2)
    carried, axis = pick(rng, [0, 0, rng.uniform(0.05, 0.5)]), pick(rng, [-2, -3])
    pedestal = pick(rng, [0, 0, rng.uniform(0, 12)])

    def amplified(counts):
        taps = [0, 1 - carried, carried * (1 - carried), carried**2]
        return gain * ndimage.convolve1d(np.float32(counts), taps, axis) + pedestal

    def shoot():
        counts = rng.gamma(evenness * rng.poisson(photons) + 1e-9, 1 / evenness)
        return amplified(counts) + gain * read * normal(rng, scene.shape)

    return Process(amplified(photons), shoot, chance(rng, 0.6))


def registered(rng, scene):
    """Motion correction has shifted a frame of few photons by a fraction of a pixel."""
    frame, by = multiplied(rng, scene), (*rng.uniform(-0.5, 0.5, 2), 0)

    def shifted(picture):
        return ndimage.shift(picture, by, order=1, mode="nearest")

    return Process(shifted(frame.clean), lambda: shifted(frame.shoot()), False)


def sparse(rng, scene):
    """Most pixels count no photon at all, as in one band of an X-ray spectrum image."""
    photons = log_uniform(rng, 0.008, 0.6) * (scene + 0.05) / (scene.mean() + 0.05)
    gain = WHITE / (photons.max() + 3)
    return Process(gain * photons, lambda: gain * rng.poisson(photons), False)


def scanner(rng, scene):
    """A magnitude or a real image with plain noise, as MRI and CT scanners give of a body."""
    picture = WHITE * scene
    sigma, is_magnitude = picture.max() * log_uniform(rng, 0.01, 0.15) + 0.5, chance(rng, 0.7)
    filtered = any_spectrum(rng, scene.shape[:-1], white=0.75)

    def shoot():
        real, imaginary = (sigma * filtered(normal(rng, scene.shape)) for _ in range(2))
        return np.hypot(picture + real, imaginary) if is_magnitude else picture + real

    return Process(picture, shoot, False)
