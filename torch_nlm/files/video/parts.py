"""The parts of a video frame that are denoised as clips of their own."""

from typing import NamedTuple

import av
import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from . import planes
from .arguments import Fit
from .planes import Kind

# The weights of red and blue in luma, by FFmpeg's number for a colour space. Others are BT.601.
_LUMA_WEIGHTS = {1: (0.2126, 0.0722), 7: (0.212, 0.087), 9: (0.2627, 0.0593), 10: (0.2627, 0.0593)}
_BT601 = (0.299, 0.114)


class StoredPlanes(NamedTuple):
    """Some of a frame's planes that are denoised together, or one field of them. Chroma that is
    smaller than luma gets a shrunken luma beside it, which shows the motion and the edges."""

    planes: slice
    rows: slice
    is_guided: bool

    def read(self, frame: av.VideoFrame) -> Tensor:
        every = [each[self.rows] for each in planes.arrays(frame)]
        own = torch.from_numpy(np.stack(every[self.planes], dtype=np.float32))
        if not self.is_guided:
            return own
        shrunk = Kind.of(frame.format).shrunk
        luma = torch.from_numpy(every[0].astype(np.float32))[None]
        # So that its noise is as strong as before.
        guide = avg_pool2d(luma, shrunk, ceil_mode=True) * (shrunk[0] * shrunk[1]) ** 0.5
        return torch.cat([guide[:, _spread(own.shape[1], 1, guide.shape[1])], own])

    def write(self, frame: av.VideoFrame, denoised: Tensor) -> None:
        values = denoised[int(self.is_guided) :].cpu().numpy()
        for plane, own in zip(planes.arrays(frame)[self.planes], values, strict=True):
            plane[self.rows] = planes.in_range(own, frame)


class Displayed(NamedTuple):
    """A frame or a field as an exported picture shows it: grey or RGB, from 0 to `white`.

    A fit was made on such pictures. Only the change that it makes is converted back, so the
    conversion itself costs the planes nothing.
    """

    channels: int
    rows: slice
    white: float

    def read(self, frame: av.VideoFrame) -> Tensor:
        own = self._planes(frame)
        size, shrunk = own[0].shape, Kind.of(frame.format).shrunk
        spread = [own[0]] + [
            plane[np.ix_(*map(_spread, size, shrunk, plane.shape))] for plane in own[1:]
        ]
        matrix, black = self._conversion(frame)
        stored = torch.from_numpy(np.stack(spread, dtype=np.float32)) - black[:, None, None]
        return torch.einsum("oc,chw->ohw", matrix, stored).clamp(0, self.white)

    def write(self, frame: av.VideoFrame, denoised: Tensor) -> None:
        inverse = self._conversion(frame)[0].inverse()
        changes = torch.einsum("oc,chw->ohw", inverse, denoised.cpu() - self.read(frame))
        shrunk = Kind.of(frame.format).shrunk
        for number, (plane, change) in enumerate(zip(self._planes(frame), changes, strict=True)):
            if number:
                change = avg_pool2d(change[None], shrunk, ceil_mode=True)[0]
                change = change[_spread(len(plane), 1, len(change))]
            plane[:] = planes.in_range(plane + change.numpy(), frame)

    def _planes(self, frame: av.VideoFrame) -> list[planes.Array]:
        return [each[self.rows] for each in planes.arrays(frame)[: self.channels]]

    def _conversion(self, frame: av.VideoFrame) -> tuple[Tensor, Tensor]:
        """Return the matrix from the planes to the picture, and the planes' values for black."""
        kind, top = Kind.of(frame.format), planes.white_of(frame)
        if kind.is_rgb:  # The planes are green, blue and red.
            return torch.eye(3)[[2, 0, 1]] * self.white / top, torch.zeros(3)
        is_full = frame.color_range == planes.FULL_RANGE or frame.format.name.startswith("yuvj")
        is_full |= kind.colours == 1 and frame.color_range != planes.LIMITED_RANGE
        step = (top + 1) / 256
        black = torch.tensor([0 if is_full else 16, 128, 128]) * step
        spans = torch.tensor([top] * 3 if is_full else [219 * step, 224 * step, 224 * step])
        red, blue = _LUMA_WEIGHTS.get(frame.colorspace, _BT601)
        luma = torch.tensor([red, 1 - red - blue, blue])
        differences = (torch.eye(3)[[2, 0]] - luma) / (2 - 2 * torch.tensor([[blue], [red]]))
        matrix = torch.cat([luma[None], differences]).inverse() * self.white / spans
        return matrix[: self.channels, : self.channels], black[: self.channels]


def _spread(length: int, step: int, available: int) -> planes.Array:
    """Return the index of the sample that each of `length` pixels takes, `step` to a sample."""
    return np.minimum(np.arange(length) // step, available - 1)


def parts(frame: av.VideoFrame, fit: Fit | None) -> list[StoredPlanes | Displayed]:
    """The two fields of an interlaced frame are from different moments, so each is a clip."""
    fields = [slice(0, None, 2), slice(1, None, 2)] if frame.interlaced_frame else [slice(None)]
    kind = Kind.of(frame.format)
    chroma = [StoredPlanes(slice(1, 3), rows, True) for rows in fields]
    if fit is not None:
        white = _white_for(fit, planes.white_of(frame))
        # A grey fit serves for luma. The noise of the chroma is then measured.
        channels = 1 if fit.channels == 1 and not kind.is_rgb else kind.colours
        displayed = [Displayed(channels, rows, white) for rows in fields]
        return [*displayed, *chroma * (channels < kind.colours)]
    if kind.shrunk == (1, 1):
        return [StoredPlanes(slice(None), rows, False) for rows in fields]
    return [*(StoredPlanes(slice(0, 1), rows, False) for rows in fields), *chroma]


def _white_for(fit: Fit, own: float) -> float:
    """Return white in the units of the fit's samples. Only bytes tell that by their type."""
    if fit.data_range == 255:
        return 255
    usual = sorted({1, 255, own, 65535} if fit.data_range == 1 else {max(own, 1023), 65535})
    return next((white for white in usual if fit.peak < 2 * white), usual[-1])
