"""Taking pictures from a video, for a fit."""

import itertools
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from ..picture import ReadOptions
from ..stack import Stack
from . import parts, planes, reading, survey
from .arguments import Fit

_MOST_FRAMES = 32


def pictures(file: BinaryIO, limits: ReadOptions) -> Iterator[Stack]:
    source = survey.survey(file, limits)
    kind, step = planes.Kind.of_name(source.format), len(source.times) // _MOST_FRAMES + 1
    dtype = np.uint8 if kind.bits == 8 else np.uint16
    white = np.iinfo(dtype).max
    with reading.opened(file) as reader:
        for frame in itertools.islice(reading.decoded(reader, lambda _: None), 0, None, step):
            frame = planes.converted(frame, source.format)
            for part in parts.parts(frame, Fit(kind.colours, white, white)):
                yield Stack(part.read(frame).round().numpy().astype(dtype), "CYX")
