"""What is learnt about a file's images while they are denoised."""

import itertools
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .checkpoint import Checkpoint
from .journal import Record
from .picture import Picture
from .stack import Stack

# Of an image: its stack's number and its place there. Of a tile: the ends of its core.
Key = tuple[tuple[int, ...], tuple[int, ...]]


class Part(NamedTuple):
    """An image or a tile that is done.

    Attributes:
        mismatch: Its sigma over that of the user's fit, if they clearly differ.
        is_erased: Always False. Resume state has a place for it.
        noise: The summary of its `NoiseProfile`.
        error, peak: For a report, the estimated mean squared error and the range of the values.
    """

    values: int = 0
    seconds: float = 0.0
    mismatch: float | None = None
    is_erased: bool = False
    noise: dict[str, Any] | None = None
    error: float | None = None
    peak: float | None = None


@dataclass
class Outcome:
    """A picture whose `stacks` are being denoised. An image in tiles gets an empty part of its
    own once they are all done."""

    picture: Picture
    stacks: list[Stack]
    checkpoint: Checkpoint | None = None
    error: Exception | None = None
    parts: dict[Key, Part] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.axes = self.stacks[0].letters if self.stacks else None
        for logged in self.checkpoint.parts if self.checkpoint else ():
            self.parts[tuple(logged["image"]), tuple(logged["brick"])] = Part(*logged["part"])

    def add(self, parts: dict[Key, Part]) -> None:
        parts = {key: finite(part) for key, part in parts.items()}
        if self.checkpoint is not None:
            self.checkpoint.add(
                [{"image": key[0], "brick": key[1], "part": part} for key, part in parts.items()]
            )
        self.parts |= parts

    def release(self) -> None:
        """Let go of its arrays. Windows won't replace or delete a file that is mapped."""
        self.stacks, self.picture.stacks, self.picture.source = [], [], None

    def warnings(self) -> list[str]:
        ratios = [part.mismatch for part in self.parts.values()]
        return self.picture.warnings + mismatch_warnings(ratios)

    def details(self) -> Record:
        """Fields of its `FileResult`, besides the warnings."""
        told = {"changes": tuple(self.picture.changes), "axes": self.axes}
        return self._figures() | {key: value for key, value in told.items() if value}

    def _figures(self) -> Record:
        done = [(key, self.parts[key]) for key in sorted(self.parts) if self.parts[key].values]
        parts = [part for _, part in done]
        if not parts or any(part.noise is None for part in parts):
            return {}
        images = itertools.groupby(done, key=lambda entry: entry[0][0])
        figures: Record = {
            "noise": [_typical([p.noise or {} for _, p in image]) for _, image in images]
        }
        if all(part.peak is not None for part in parts):
            total = sum((math.nan if p.error is None else p.error) * p.values for p in parts)
            error = total / sum(part.values for part in parts)
            peak = max(part.peak or math.inf for part in parts)
            psnr = 20 * math.log10(peak) - 10 * math.log10(error) if error > 0 else math.nan
            seconds = round(sum(part.seconds for part in parts), 4)
            figures |= {"estimated_psnr": round(psnr, 3), "data_range": peak, "seconds": seconds}
        return finite(figures)


def mismatch_warnings(ratios: list[float | None]) -> list[str]:
    """Name the worst of the images' sigmas over that of the user's fit, if any clearly differs."""
    if not any(ratios):
        return []
    ratio = max(filter(None, ratios), key=lambda each: abs(math.log(each)))
    effect = "noise is left" if ratio > 1 else "detail may be lost"
    return [f"its noise doesn't match the fit: sigma is {ratio:.2g} times the fit's, so {effect}"]


def _typical(noises: list[dict[str, Any]]) -> dict[str, Any]:
    return sorted(noises, key=lambda noise: sum(filter(None, noise["sigma"])))[len(noises) // 2]


def finite(value: Any) -> Any:
    """With None for NaN and infinity, which JSON lacks."""
    if isinstance(value, dict):
        return {key: finite(each) for key, each in value.items()}
    if isinstance(value, tuple):
        return Part(*map(finite, value)) if isinstance(value, Part) else tuple(map(finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
