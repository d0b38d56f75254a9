"""The times that a video's frames are written with.

An encoder is given numbered frames at an even rate, since many take nothing else. Its packets then
get the real times back.
"""

from fractions import Fraction
from typing import Any, NamedTuple

import av
import numpy as np

from .survey import Survey

_MILLISECOND = Fraction(1, 1000)
# MPEG-4 holds no finer rate.
_LARGEST_NUMERATOR = 2**16 - 1


class Timeline(NamedTuple):
    """`times` has each frame's start and then the last one's end, in units of `tick`.

    Attributes:
        rate: The usual number of frames in a second.
        origin: The seconds that are subtracted from the source's times.
    """

    rate: Fraction
    tick: Fraction
    times: list[int]
    is_even: bool
    origin: Fraction

    def stamp(self, packet: av.Packet, due: int) -> None:
        """Replace the frame number in an encoder's packet by times.

        The packet is decoded when frame number `due` is shown, which may be negative.
        """
        number, period = packet.pts, max(round(1 / self.rate / self.tick), 1)
        packet.dts = self.times[max(due, 0)] + min(due, 0) * period
        packet.pts, packet.time_base = self.times[number], self.tick
        packet.duration = self.times[number + 1] - self.times[number]


def timeline(reader: Any, stream: Any, source: Survey, container: str) -> Timeline:
    """`container` is that of the output."""
    steps = np.diff(source.times)
    rate = _usual_rate(stream, max(int(np.sort(steps)[(len(steps) - 1) // 2]), 1), source.tick)
    is_even = bool(abs(steps - float(1 / rate / source.tick)).max() < 1)
    origin, tick = Fraction(0), source.tick
    if container == "yuv4mpegpipe":
        rate = rate if is_even else _simplified(len(steps) / (int(steps.sum()) * tick))
        return Timeline(rate, 1 / rate, list(range(len(source.times))), True, origin)
    # AVI starts at zero, and the clock of MPEG-TS starts anywhere.
    if container != source.container and (container == "avi" or source.container == "mpegts"):
        origin = min(Fraction(max(reader.start_time or 0, 0), av.time_base), source.times[0] * tick)
    if container == "avi" != source.container:  # It fills a gap with an empty chunk for each tick.
        places = (np.array(source.times) - source.times[0]) * float(tick * rate)
        is_on_grid = abs(places - places.round()).max() <= tick * rate
        tick = 1 / rate if is_on_grid else _MILLISECOND
        origin += (source.times[0] * source.tick - origin) % tick
    times = np.array([round((time * source.tick - origin) / tick) for time in source.times])
    numbers = np.arange(len(times))
    increasing = np.maximum.accumulate(times - numbers) + numbers
    return Timeline(rate, tick, increasing.tolist(), is_even, origin)


def _usual_rate(stream: Any, step: int, tick: Fraction) -> Fraction:
    """Prefer a declared rate, which is exact, if it agrees with the usual step between frames."""
    declared = filter(None, (stream.average_rate, stream.guessed_rate))
    agreeing = (rate for rate in declared if abs(1 / rate / tick - step) < 1)
    return _simplified(next(agreeing, 1 / (step * tick)))


def _simplified(rate: Fraction) -> Fraction:
    return 1 / (1 / rate).limit_denominator(_LARGEST_NUMERATOR)
