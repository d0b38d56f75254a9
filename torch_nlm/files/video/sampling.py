"""Taking pictures from a video, for a fit or a review."""

import itertools
from collections.abc import Generator
from typing import BinaryIO

import numpy as np

from ..picture import ReadOptions
from ..stack import Stack
from . import parts, planes, reading, survey
from .arguments import Fit

_MOST_FRAMES = 32


def pictures(file: BinaryIO, limits: ReadOptions) -> Generator[Stack, None, None]:
    """The `source` of each stack is the number of its frame."""
    source = survey.survey(file, limits)
    kind, step = planes.Kind.of_name(source.format), len(source.times) // _MOST_FRAMES + 1
    dtype = np.uint8 if kind.bits == 8 else np.uint16
    white = np.iinfo(dtype).max
    with reading.opened(file) as reader:
        frames = enumerate(reading.decoded(reader, lambda _: None))
        for number, frame in itertools.islice(frames, 0, None, step):
            frame = planes.converted(frame, source.format)
            for part in parts.parts(frame, Fit(kind.colours, white, white)):
                yield Stack(part.read(frame).round().numpy().astype(dtype), "CYX", source=number)
