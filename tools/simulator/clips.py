"""Noise-free clips: photographs in layers that move, as (T, 3, H, W) tensors from 0 to 255."""

import cv2
import numpy as np
import torch

from .fields import blur, chance, log_uniform, smooth_field

_TEXTURE_SIDE = 320


def clip(rng, photographs, frames=12, size=(128, 160)):
    """A background that pans, zooms and turns, behind up to two shapes that also bend. Its pixels
    lie so far apart in the photographs that fine detail aliases, as it does in most video."""
    pitch, softness = rng.uniform(1.0, 1.7), rng.uniform(0, 0.7)
    speed = log_uniform(rng, 0.3, 8) * chance(rng, 0.85)
    layers = [_moving(rng, photographs, size, speed, bends=False)]
    layers += [
        _moving(rng, photographs, size, log_uniform(rng, 0.5, 6), bends=True)
        for _ in range(rng.integers(3))
    ]
    made = []
    for time in np.arange(frames) - frames // 2:
        picture = 0
        for layer in layers:
            colour, cover = layer(time, pitch, softness)
            picture = picture * (1 - cover) + colour * cover
        made.append(picture)
    return 255 * torch.from_numpy(np.stack(made)).permute(0, 3, 1, 2).contiguous()


def _moving(rng, photographs, size, speed, *, bends):
    """A function from the time to a layer's colours, and how far it covers each pixel."""
    texture = photographs.crop(rng, _TEXTURE_SIDE, 1)
    cover = np.ones_like(texture[..., :1])
    if bends:
        cover = np.clip(30 * (smooth_field(rng, _TEXTURE_SIDE, 7) - 0.7), 0, 1)
    places = np.dstack(np.meshgrid(*(np.arange(n) - n / 2 for n in size[::-1])))
    velocity = speed * rng.normal(size=2) * (0.9, 0.5)
    turning = rng.normal(size=(2, 2)) * 0.004 * min(speed, 1)
    bending = np.dstack([smooth_field(rng, max(size), 6) for _ in range(2)])[: size[0], : size[1]]
    shakes = rng.normal(size=(64, 2)) * 0.1 * speed

    def at(time, pitch, softness):
        moved = places + time * (velocity + places @ turning) + shakes[time % len(shakes)]
        moved = moved + bends * 1.5 * np.sin(time / 2) * bending
        source = (pitch * moved + _TEXTURE_SIDE / 2).astype(np.float32)
        layer = blur(np.dstack([texture, cover]), softness)
        seen = cv2.remap(layer, source, None, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT)
        return seen[..., :3].clip(0, 1), seen[..., 3:].clip(0, 1)

    return at
