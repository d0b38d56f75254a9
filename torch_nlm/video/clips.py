"""A user's clips, and the arguments that go with them, frame by frame."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from torch import Tensor

from ..core import checks
from ..core.batch import broadcasts
from ..core.layout import ChannelAxis, as_tensor, either_mask, looks_narrow, own_mask, same_kind


class Clips(NamedTuple):
    """(B, T, C, H, W) or (B, T, C, D, H, W) `frames`, and a `sigma` and a `mask` with that B and T.

    Attributes:
        channel_axis: Where the input has its channels, counted from its end.
    """

    frames: Tensor
    sigma: Tensor | float | None
    mask: Tensor | None
    channel_axis: int | None

    @classmethod
    def of(cls, x: Any, sigma: Any, mask: Any, channel_axis: ChannelAxis, dims: int) -> "Clips":
        given = as_tensor(x)
        checks.tensor("x", given)
        axis = _channel_axis(given, channel_axis, dims)

        def inward(name: str, part: Any) -> Any:
            part = as_tensor(part)
            if not isinstance(part, Tensor):
                return part
            if part.ndim <= 1:
                shaped = part.reshape(-1, *[1] * (dims + 1))
            elif axis is not None and part.ndim == given.ndim:
                shaped = part.movedim(axis, -dims - 1)
            else:
                shaped = part[(None,) * (dims - part.ndim)].unsqueeze(-dims - 1)
            shaped = shaped[(None,) * (dims + 3 - shaped.ndim)]
            if name != "x" and not (shaped.ndim == dims + 3 and broadcasts(shaped, frames)):
                raise ValueError(
                    f"{name} must be of one frame's rows and columns, or broadcast against x, "
                    f"{tuple(given.shape)}, with or without its channels; got {tuple(part.shape)}"
                )
            return shaped if name == "x" else shaped.expand(*frames.shape[:2], *shaped.shape[2:])

        frames = inward("x", given.as_subclass(Tensor))
        if mask is not None:
            checks.tensor("mask", as_tensor(mask))
        masked = either_mask(inward("mask", own_mask(x)), inward("mask", mask))
        return cls(frames, inward("sigma", sigma), masked, axis)

    def frames_of(self, clip: int) -> Iterator[tuple[Tensor, Any, Tensor | None]]:
        """Yield each frame of a clip with its sigma and its mask."""
        for time in range(self.frames.shape[1]):
            sigma = self.sigma[clip, time] if isinstance(self.sigma, Tensor) else self.sigma
            yield (
                self.frames[clip, time],
                sigma,
                None if self.mask is None else self.mask[clip, time],
            )

    def as_batches(self) -> Iterator[tuple[Tensor, Tensor | None]]:
        """Yield each clip as a batch of pictures, with its mask."""
        for clip, frames in enumerate(self.frames):
            yield frames, None if self.mask is None else self.mask[clip]

    def outward(self, output: Tensor, x: Any) -> Any:
        """Give the output the layout and the class of `x`."""
        if self.channel_axis is not None:
            output = output[(0,) * (output.ndim - x.ndim)].movedim(
                2 - output.ndim, self.channel_axis
            )
        return same_kind(x, output.reshape(x.shape))


def _channel_axis(x: Tensor, channel_axis: ChannelAxis, dims: int) -> int | None:
    shape = tuple(x.shape)
    if channel_axis == "torch":
        axis = None if x.ndim <= dims + 1 else -dims - 1
    elif channel_axis is not None:
        axis = checks.integer("channel_axis", channel_axis, -x.ndim, x.ndim - 1) % x.ndim - x.ndim
    else:
        axis = None
    if x.ndim - (axis is not None) not in (dims + 1, dims + 2):
        raise ValueError(
            f"x must have axes for time, {'depth, ' * (dims == 3)}rows and columns, and perhaps "
            "one for a batch before them, besides any channels; "
            f"got shape {shape} with channel_axis={channel_axis!r}"
        )
    if channel_axis in ("torch", None) and looks_narrow(shape):
        raise ValueError(
            f"shape {shape} looks as if it had channels last; pass channel_axis=-1. If its frames "
            f"really are {shape[-1]} wide, transpose its last two axes"
        )
    return axis
