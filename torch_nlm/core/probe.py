"""Monte-Carlo divergence (Ramani, Blu and Unser, 2008) with a probe that is always the same."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..backends.fallback.sliding import separable_sum
from .frame import Frame
from .sliding import mirror

# The probe's size as a share of sigma: small enough to be linear, large enough for float32.
STEP = 0.03
_SMALLEST_STEP = {torch.float32: 1e-6, torch.float64: 1e-12}
_BLUR_REACH = 3


def scramble(x: Tensor) -> Tensor:
    """Hash int64 counters to 32 pseudo-random bits, alike on every device, with no generator."""
    for factor in (0x2C1B3C6D, 0x297A2D39):
        x = ((x ^ (x >> 15)) * factor) & 0xFFFFFFFF
    return x ^ (x >> 15)


def signs(frame: Frame) -> Tensor:
    """Plus or minus one by position in the image, blurred as the noise is."""
    image = frame.image
    code = image.new_zeros((), dtype=torch.int64)
    for axis in range(1, 5):
        start = 0 if frame.region is None else frame.region[axis].start
        position = torch.arange(start, start + image.shape[axis], device=image.device)
        key = scramble(position + axis * 0x1234567)
        code = scramble(code)[..., None]
        # The last axis makes the tensor large, so it gets a product in place of another hash.
        code = code ^ key if axis < 4 else code * (key >> 2 | 1)
    probe = ((code >> 30 & 2) - 1).to(image.dtype)[None]
    if frame.blur is not None:
        probe = _blurred(probe.expand(len(image), -1, -1, -1, -1), frame.blur)
    if frame.repeats is not None:
        probe = torch.where(frame.repeats > 1, probe[:, :1], probe)
    return probe if frame.valid is None else probe * frame.valid


def _blurred(probe: Tensor, blur: Tensor) -> Tensor:
    offsets = range(-_BLUR_REACH, _BLUR_REACH + 1)
    bell = [torch.exp(-0.5 * (i / blur.clamp_min(0.01)).square()) for i in offsets]
    total = torch.stack(bell).sum(0)
    taps = [[tap / total for tap in bell] if n > 1 else [1.0] for n in probe.shape[2:]]
    return separable_sum(mirror(probe, tuple(len(axis) // 2 for axis in taps)), taps)


def step_for(sigma: Tensor, share: float = STEP) -> Tensor:
    return (share * sigma).clamp_min(_SMALLEST_STEP[sigma.dtype])


def nudged(frame: Frame, share: float = STEP) -> tuple[Frame, Tensor]:
    """The frame moved by the probe, and the factor that turns a change of output into slopes."""
    probe = signs(frame)
    step = step_for(frame.noise.detach(), share)
    return frame.with_image(frame.image.detach() + step * probe), probe / step


def probe_slopes(
    run: Callable[[Frame], list[Tensor]], frame: Frame, outputs: list[Tensor]
) -> list[Tensor]:
    """For each of `outputs = run(frame)`, an unbiased draw of each value's slope."""
    with torch.no_grad():
        moved, factor = nudged(frame)
        # Taken as one plus the slope of the change, which stays right for a blurred probe.
        nudge = moved.image - frame.image.detach()
        return [
            1 + (after - before - nudge).detach() * factor
            for after, before in zip(run(moved), outputs, strict=True)
        ]
