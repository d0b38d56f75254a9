"""Denoising the pages of several pictures, with those of equal shape in one batch."""

import math
import time
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch

from ..core.frame import nominal_range
from ..modules.denoise import Denoise
from ..noise.models import NoiseModel
from .picture import Page, Picture


@dataclass
class Outcome:
    """A picture that is being denoised in place, and what is learnt on the way."""

    picture: Picture
    error: Exception | None = None
    seconds: float = 0.0
    # By page and image: the noise found, the estimated mean squared error and the peak.
    found: dict[tuple[int, int], tuple[dict[str, Any], float, float]] = field(default_factory=dict)

    def details(self) -> dict[str, Any]:
        if not self.found:
            return {}
        noise, errors, peaks = zip(*(self.found[key] for key in sorted(self.found)), strict=True)
        ratio = sum(errors) / len(errors) / max(peaks) ** 2
        return {
            "noise": list(noise),
            "estimated_psnr": round(-10 * math.log10(ratio), 3) if 0 < ratio < math.inf else None,
            "data_range": max(peaks),
            "seconds": round(self.seconds, 4),
        }


class _Image(NamedTuple):
    outcome: Outcome
    number: int
    page: Page
    row: int


def is_out_of_memory(error: Exception) -> bool:
    # torch's CPU allocator raises a plain RuntimeError.
    return isinstance(error, (MemoryError, torch.OutOfMemoryError)) or "allocate memory" in str(
        error
    )


def _peak(image: torch.Tensor) -> float:
    """The type's range; for floats 1, or their span if that is clearly another scale."""
    finite = image[image.isfinite()] if image.is_floating_point() else image[:0]
    span = float(finite.max()) - float(finite.min()) if finite.numel() else 0.0
    return span if span > 4 else nominal_range(image.dtype)


@dataclass
class Batcher:
    """`size` shrinks for good whenever a batch runs out of memory."""

    quality: str
    noise: str | NoiseModel
    sigma: float | None
    device: torch.device
    size: int
    analyse: bool

    def denoise(self, outcomes: list[Outcome]) -> None:
        alike: dict[tuple[Any, ...], list[_Image]] = {}
        for outcome in outcomes:
            for number, page in enumerate(outcome.picture.pages):
                page.data = np.array(page.data, order="C")
                masked = page.alpha is not None and not page.alpha.all()
                images = alike.setdefault((page.data.shape[1:], page.data.dtype, masked), [])
                images += [_Image(outcome, number, page, row) for row in range(len(page.data))]
        # Larger batches gain nothing once they fill the device.
        values = 2**21 if self.device.type == "cpu" else 2**25
        for (shape, _, masked), images in alike.items():
            self._run_all(images, masked, max(1, values // math.prod(shape)))

    def _run_all(self, images: list[_Image], masked: bool, most: int) -> None:
        while images:
            batch = images[: min(most, self.size)]
            try:
                self._run(batch, masked)
            except Exception as error:
                if len(batch) == 1:
                    batch[0].outcome.error = error.with_traceback(None)
                else:
                    # Try again in halves: to fit in memory, or to find the image that is at fault.
                    most = len(batch) // 2
                    self.size = most if is_out_of_memory(error) else self.size
                    continue
            images = images[len(batch) :]

    @torch.no_grad()
    def _run(self, batch: list[_Image], masked: bool) -> None:
        start = time.perf_counter()
        x = torch.from_numpy(np.stack([i.page.data[i.row] for i in batch])).to(self.device)
        alphas = [i.page.alpha[i.row] == 0 for i in batch if i.page.alpha is not None]
        mask = torch.from_numpy(np.stack(alphas)) if masked else None
        module = Denoise(self.quality, noise=self.noise, spatial_dims=x.ndim - 2)
        # The layout is known here, so a narrow image mustn't be taken for a channels-last one.
        turn = x.shape[-1] <= 4 < x.shape[-2]
        x, mask = (x.mT, None if mask is None else mask.mT) if turn else (x, mask)
        result = module.analyze(x, self.sigma, mask=mask) if self.analyse else None
        output = module(x, self.sigma, mask=mask) if result is None else result.output
        arrays = (output.mT if turn else output).cpu().numpy()
        for at, image in enumerate(batch):
            image.page.data[image.row] = arrays[at]
            image.outcome.seconds += (time.perf_counter() - start) / len(batch)
            if result is not None and result.noise is not None:
                found = asdict(result.noise[at]), float(result.sure[at]), _peak(x[at])
                image.outcome.found[image.number, image.row] = found
