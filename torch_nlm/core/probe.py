"""What every use of SURE shares: a limit on the weights that it fits, and Monte-Carlo divergence
(Ramani, Blu and Unser, 2008) with a probe that is always the same."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .. import ops
from .batch import ImageBatch
from .constants import cached
from .sliding import SPACE, mirror

# The probe's size, as a fraction of sigma, is small enough to be linear and large enough for
# float32.
STEP = 0.03
# It is at least this fraction of the value that it moves, since rounding would swallow less.
_SMALLEST_STEP = {torch.float32: 1e-6, torch.float64: 2e-15}
_BLUR_REACH = 3


def scramble(x: Tensor) -> Tensor:
    """Hash int64 counters to 32 pseudo-random bits, alike on every device, with no generator."""
    for factor in (0x2C1B3C6D, 0x297A2D39):
        x = ((x ^ (x >> 15)) * factor) & 0xFFFFFFFF
    return x ^ (x >> 15)


def signs(batch: ImageBatch) -> Tensor:
    """Return a fixed pattern of plus and minus one, which is blurred as the noise is."""
    image = batch.image
    starts = (0,) * 4 if batch.region is None else tuple(each.start for each in batch.region[1:])
    of_line, of_column = _keys(image.device, starts, image.shape[1:])
    probe = ((of_line * of_column >> 30 & 2) - 1).to(image.dtype)[None]
    if batch.blur is not None:
        probe = _blurred(probe, batch.blur, batch.dims)
    if batch.repeats is not None:
        probe = torch.where(batch.repeats > 1, probe[:, :1], probe)
    return probe if batch.valid is None else probe * batch.valid


@cached
def _keys(device: torch.device, starts: Sequence[int], size: Sequence[int]) -> tuple[Tensor, ...]:
    """Hash each pixel's position.

    The last axis makes the tensor large, so it is only multiplied in.
    """
    *keys, last = (
        scramble(torch.arange(start, start + length, device=device) + axis * 0x1234567)
        for axis, (start, length) in enumerate(zip(starts, size, strict=True), 1)
    )
    code = last.new_zeros(())
    for key in keys:
        code = scramble(code)[..., None] ^ key
    return scramble(code)[..., None], last >> 2 | 1


def _blurred(probe: Tensor, blur: Tensor, dims: int) -> Tensor:
    axes = [axis for axis in SPACE[-dims:] if probe.shape[axis] > 1]
    probe = mirror(probe, tuple(_BLUR_REACH * (axis in axes) for axis in SPACE))
    for axis in axes:
        probe = _bell_mean(ops.rows(probe.unfold(axis, 2 * _BLUR_REACH + 1, 1)), blur)
    return probe


@ops.pointwise
def _bell_mean(line: list[Tensor], blur: Tensor) -> Tensor:
    decay = -0.5 / blur.clamp_min(0.01).square()
    bell = [(i**2 * decay).exp() for i in range(-_BLUR_REACH, _BLUR_REACH + 1)]
    return ops.dot(line, bell) / ops.total(bell)


def step_for(image: Tensor, sigma: Tensor, fraction: float = STEP) -> Tensor:
    return _step(image.detach(), sigma, fraction, _SMALLEST_STEP[image.dtype])


@ops.pointwise
def _step(image: Tensor, sigma: Tensor, fraction: float, smallest: float) -> Tensor:
    return (fraction * sigma).maximum(smallest * (image.abs() + smallest))


def nudged(batch: ImageBatch, fraction: float) -> tuple[ImageBatch, Tensor]:
    """Return the batch moved by the probe, and the factor that turns a change of output into
    slopes."""
    probe = signs(batch)
    step = step_for(batch.image, batch.sigma.detach(), fraction)
    return batch.with_image(batch.image.detach() + step * probe), probe / step


def probe_slopes(
    run: Callable[[ImageBatch], list[Tensor]],
    batch: ImageBatch,
    outputs: list[Tensor],
    fraction: float,
) -> list[Tensor]:
    """Return an unbiased estimate of each value's slope, for each of `outputs = run(batch)`."""
    with torch.no_grad():
        moved, factor = nudged(batch, fraction)
        # One plus the slope of the change stays right for a blurred probe.
        nudge = moved.image - batch.image.detach()
        return [
            1 + (after - before - nudge).detach() * factor
            for after, before in zip(run(moved), outputs, strict=True)
        ]


def within_noise(weights: Tensor, target: Tensor, noise: Tensor) -> Tensor:
    """Scale down weights that claim to remove more error than there is noise.

    Then sigma is too high, so they become those of the highest sigma that is possible.
    """
    claimed = (weights * target).sum(-1)
    return weights * (noise / claimed.clamp_min(1e-300)).clamp_max(1)[..., None]
