"""The noise of phones, renderers and instruments. As in `degradations`, each takes a scene and
returns a `Process`."""

import cv2
import numpy as np
from PIL import Image

from .degradations import WHITE, Process, bayer, demosaiced, grain
from .fields import blur, chance, coordinates, log_uniform, normal, pick, smooth_field


def _tone_curve(rng):
    """From linear light, which it clips, to 0 to 255."""
    toe, exponent = log_uniform(rng, 0.001, 0.03), rng.uniform(0.38, 0.55)
    is_srgb, contrast = chance(rng, 0.6), pick(rng, [0, 0, rng.uniform(0, 0.7)])

    def curve(linear):
        linear = linear.clip(0, 1).astype(np.float32)
        if is_srgb:
            tone = np.minimum(12.92 * linear, 1.055 * linear.clip(0.0031) ** (1 / 2.4) - 0.055)
        else:
            tone = ((linear + toe) ** exponent - toe**exponent) / (
                (1 + toe) ** exponent - toe**exponent
            )
        return WHITE * (tone + contrast * (tone * tone * (3 - 2 * tone) - tone))

    return curve


def _exposed(rng, light, fewest):
    """Makes shots of linear light, with photon and read noise."""
    peak, read = log_uniform(rng, fewest, 1500), log_uniform(rng, 0.3, 3.5)
    return lambda: np.float32(rng.poisson(peak * light) + read * normal(rng, light.shape)) / peak


def phone(rng, scene):
    """A small sensor, developed with little or no noise reduction. The truth is the developed
    light, which the mean of developed shots is not."""
    balance = np.array([rng.uniform(1.3, 2.5), 1, rng.uniform(1.3, 2.5)], np.float32)
    leaks = rng.uniform(0.3, 1, (3, 3)) * (1 - np.eye(3)) * [0.4, 1, 0.4] * rng.uniform(0.2, 0.9)
    to_display = np.float32(np.diag(1 + leaks.sum(1)) - leaks)
    rgb = np.broadcast_to(scene, (*scene.shape[:2], 3))
    light = blur(log_uniform(rng, 0.03, 1) * rgb**2.2, rng.uniform(0.5, 1.2))
    raw = bayer((light @ np.linalg.inv(to_display).T).clip(0) / balance)
    gains, curve = bayer(np.broadcast_to(balance, light.shape)), _tone_curve(rng)
    method = pick(rng, ["gradient", "gradient", cv2.COLOR_BayerRGGB2RGB_EA])
    chroma_blur = rng.uniform(0.5, 1.5) if chance(rng, 0.25) else 0

    def develop(plane):
        linear = demosaiced(plane * gains, method)
        luma = linear.mean(-1, keepdims=True)
        tones = curve((luma + blur(linear - luma, chroma_blur)) @ to_display.T)
        return tones if scene.shape[2] == 3 else tones[..., 1:2]

    expose = _exposed(rng, raw, 20)
    return Process(develop(raw), lambda: develop(expose()), True, is_toned=True)


def toned(rng, scene):
    """The same from a sensor without a mosaic."""
    light, curve = log_uniform(rng, 0.05, 1) * scene**2.2, _tone_curve(rng)
    expose = _exposed(rng, light, 10)
    return Process(curve(light), lambda: curve(expose()), chance(rng, 0.7), is_toned=True)


def _layout(rng, side):
    """(side, side, 1), from 0 to 1: a ramp, a smooth field or a few plateaus."""
    rows, columns = coordinates(side)
    angle, field = rng.uniform(0, 2 * np.pi), smooth_field(rng, side, int(rng.integers(1, 4)))
    ramp = np.cos(angle) * rows + np.sin(angle) * columns
    chosen = np.float32(pick(rng, [ramp, field, blur(np.rint(field), rng.uniform(0.5, 3))]))
    return (chosen - chosen.min()) / max(np.ptp(chosen), 1e-6)


def _with_sun(rng, lighting):
    side = len(lighting)
    rows, columns = coordinates(side)
    distance = np.hypot(rows - rng.uniform(-1, 1), columns - rng.uniform(-1, 1))
    radius = log_uniform(rng, 0.01, 0.12)
    bloom = pick(rng, [0, 0.01]) / (1 + (distance / radius) ** 4)
    sun = log_uniform(rng, 30, 3e4) * lighting.mean() * ((distance < radius) + bloom)
    return np.float32(lighting + sun)


def wide(rng, scene):
    """Linear light over up to seven decades, with the noise of photons or of a renderer."""
    surface = WHITE * (blur(scene, pick(rng, [0, 1])) ** 2.2 + log_uniform(rng, 0.01, 0.2))
    has_sun = chance(rng, 0.35)
    decades = rng.uniform(0, 1) if has_sun else rng.uniform(1.5, 7)
    lighting = 10 ** (decades * _layout(rng, len(scene)))
    lighting = _with_sun(rng, lighting) if has_sun else lighting
    picture = surface * lighting
    if chance(rng, 0.5):
        gain, read = WHITE / log_uniform(rng, 3, 300), pick(rng, [0, rng.uniform(0, 3)])

        def shoot():
            return gain * (rng.poisson(picture / gain) + read * normal(rng, scene.shape))

    else:
        paths, shape = log_uniform(rng, 3, 300), pick(rng, [scene.shape, lighting.shape])

        def shoot():
            return picture * rng.gamma(paths, 1 / paths, shape)

    return Process(picture, shoot, False, grey_level=lighting)


def depth(rng, scene):
    """A range camera, whose noise grows as a power of the distance."""
    nearest = rng.uniform(0.05, 0.4)
    objects = np.rint(blur(scene, rng.uniform(1, 4)) * rng.uniform(1, 5)) / 5
    distance = nearest ** (1 - (0.7 * _layout(rng, len(scene)) + 0.3 * objects))
    deviation = log_uniform(rng, 2, 15) * distance ** rng.uniform(1, 2.2)

    def shoot():
        return WHITE * distance + deviation * normal(rng, scene.shape)

    return Process(WHITE * distance, shoot, False, grey_level=deviation / deviation.max() / 2)


def render(rng, scene):
    """A few paths for each pixel, many of which find no light."""
    surface = WHITE * (rng.uniform(0.1, 0.6) + 0.5 * blur(scene, rng.uniform(0, 2)))
    is_lit = smooth_field(rng, len(scene), int(rng.integers(1, 5))) > rng.uniform(-1, 1)
    direct = pick(rng, [0, 1, 1, 1]) * rng.uniform(0.2, 0.8) * blur(np.float32(is_lit), 2)
    paths, hit = pick(rng, [1, 1, 2, 4, 8]), rng.uniform(0.2, 0.9)
    bounced, evenness = rng.uniform(0.05, 0.4), log_uniform(rng, 1, 6)
    shape = pick(rng, [scene.shape, is_lit.shape])

    def shoot():
        found = rng.gamma(evenness * rng.binomial(paths, hit, shape))
        return surface * (direct + bounced * found / (evenness * paths * hit))

    return Process(surface * (direct + bounced), shoot, False)


def penumbra(rng, scene):
    """A render that is noisy only where a light is partly hidden."""
    side, paths = len(scene), round(log_uniform(rng, 4, 64))
    surface = WHITE * (0.3 + rng.uniform(0.1, 0.5) * blur(scene, pick(rng, [0, 1, 3])))
    cells, width = int(rng.integers(1, 4)), log_uniform(rng, 10, 60)
    edge = smooth_field(rng, side, cells) + rng.uniform(-0.7, 0.7)
    lit = (0.5 + edge * side / (2.5 * cells * width)).clip(0, 1)
    deviation = surface.mean(-1, keepdims=True) * np.sqrt(lit * (1 - lit) + 1e-8)

    def shoot():
        return surface * (0.15 + rng.binomial(paths, lit) / paths)

    return Process(surface * (0.15 + lit), shoot, False, deviation / deviation.mean())


def patchy(rng, scene):
    """Stitched tiles, or regions, each with its own level of noise."""
    side, ratio = len(scene), log_uniform(rng, 2, 30)
    if chance(rng, 0.6):
        sizes = [log_uniform(rng, 28, max(side, 40)) for _ in range(2)]
        down, across = (np.int64(np.arange(side) / size + rng.random()) for size in sizes)
        layout = rng.random((down[-1] + 1, across[-1] + 1, 1))[down][:, across]
    else:
        is_loud = smooth_field(rng, side, int(rng.integers(1, 4))) > rng.uniform(-0.8, 0.8)
        layout = blur(np.float32(is_loud), pick(rng, [0, rng.uniform(1, 6)]))
    factor, sigma = np.float32(ratio ** (layout - layout.max())), log_uniform(rng, 8, 45)
    picture, spread = WHITE * scene, pick(rng, [0, 0, 0, rng.uniform(0.4, 0.8)])

    def shoot():
        return picture + sigma * factor * grain(rng, scene.shape, spread)

    return Process(picture, shoot, chance(rng, 0.3), factor)


def streaked(rng, scene):
    """Noise smeared along one axis, as by a slow amplifier, or far along both."""
    along, sigma = log_uniform(rng, 1.3, 5), log_uniform(rng, 4, 35)
    across = pick(rng, [0, 0, 0, rng.uniform(0, along / 2), along if along > 2.2 else 0])
    taps = np.arange(-round(3 * along), round(3 * along) + 1)
    smears = [
        np.exp(-np.square(taps / along) / 2),
        np.exp(-abs(taps) / along),
        abs(taps) < 2 * along,
    ]
    kernel = np.float32(pick(rng, [smears[0], *smears]))[None]
    kernel, widths = (kernel, (across, 0.01)) if chance(rng, 0.5) else (kernel.T, (0.2, across))
    fine = pick(rng, [0, 0, rng.uniform(0, 0.4)])
    shape = pick(rng, [scene.shape, scene.shape, (*scene.shape[:2], 1)])

    def smeared(x):
        x = cv2.filter2D(x, -1, kernel / kernel.sum()).reshape(x.shape)
        return blur(x, *widths) if across else x

    picture = WHITE * (smeared(scene) if chance(rng, 0.2) else scene)
    deviation = sigma * (np.sqrt(picture / 128 + 0.1) if chance(rng, 0.2) else 1)

    def shoot():
        noise = smeared(normal(rng, shape))
        return picture + deviation * (noise / noise.std() + fine * normal(rng, shape))

    return Process(picture, shoot, chance(rng, 0.4), may_be_thinned=True)


def ultrasound(rng, scene):
    """Speckle of a few looks, mostly in decibels. Its grains may be wider than they are tall."""
    looks, span = pick(rng, [1, 1, 1, 2, 4]), rng.uniform(2, 9)
    widths = rng.permutation([rng.uniform(0.4, 1.6), log_uniform(rng, 0.8, 4.5)])
    widths = widths if chance(rng, 0.65) else (0, 0)
    log_power, in_decibels = span * (blur(scene, rng.uniform(0, 2)) - 1), chance(rng, 0.8)

    def shoot():
        parts = grain(rng, (*scene.shape[:2], 2 * looks), *widths)
        power = np.square(parts).mean(-1, keepdims=True)
        if in_decibels:
            return WHITE * (1 + (log_power + np.log(power + 1e-12) - mean_log) / (span + 3))
        return WHITE * np.exp(log_power / 4) * np.sqrt(power) / np.sqrt(power).mean()

    mean_log = sum(1 / k for k in range(1, looks)) - np.euler_gamma - np.log(looks)
    picture = 1 + log_power / (span + 3) if in_decibels else np.exp(log_power / 4)
    return Process(WHITE * picture, shoot, in_decibels and chance(rng, 0.3), may_be_thinned=True)


def dithered(rng, scene):
    """To a few levels, by error diffusion."""
    levels, palette = pick(rng, [2, 3, 4, 4, 6, 8, 16]), Image.new("P", (1, 1))
    palette.putpalette(np.uint8(np.linspace(0, WHITE, levels)).repeat(3).tolist())
    picture = WHITE * scene

    def dither(plane):
        rgb = Image.fromarray(np.uint8(np.rint(plane).clip(0, WHITE))).convert("RGB")
        return np.float32(rgb.quantize(palette=palette).convert("L"))

    def shoot():
        # The pattern is chaotic, so a trace of noise makes another.
        planes = (picture + 0.7 * normal(rng, scene.shape)).transpose(2, 0, 1)
        return np.dstack([dither(plane) for plane in planes])

    return Process(picture, shoot, True)
