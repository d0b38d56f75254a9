"""The result of `analyze`."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from . import ops
from .core.batch import ImageBatch
from .core.inputs import nominal_range
from .core.text import html_table
from .noise.profile import NoiseProfile

_SHOWN = 8


@dataclass(frozen=True, repr=False)
class Analysis:
    """What `analyze` returns. "Per image" tensors have shape (B,), with B = 1 for a lone image.

    Attributes:
        output: The denoised input, as the same kind of object.
        sigma: The noise level that was used: per image, or with the batched input's axes if it
            varies over channels or pixels.
        divergence: Per image, the sum over pixels and channels of d output / d input.
        sure: Per image, the estimated mean squared error of `output`. It can be negative when the
            error is tiny or sigma is too high.
        h: The h that was used, shaped like `sigma`, if there was one.
        components: Per image, the number of principal components.
        weights: (B, members), with the input's weight last if it is included.
        choice: Per image, the index of the candidate or trial that won.
        noise: Per image, what the noise model found.
        outliers: Per image, the number of hot pixels and other impulses, if they were sought.
        data_range: The range from black to white in the input's type, which is 1 for floats.

    Examples:
        >>> from torch_nlm import NLM
        >>> result = NLM(5, 11).analyze(torch.rand(2, 3, 32, 32))
        >>> result.sigma.shape, result.psnr().shape
        (torch.Size([2]), torch.Size([2]))
    """

    output: Any
    sigma: Tensor
    divergence: Tensor
    sure: Tensor
    h: Tensor | None = None
    components: Tensor | None = None
    weights: Tensor | None = None
    choice: Tensor | None = None
    noise: tuple[NoiseProfile, ...] | None = None
    outliers: Tensor | None = None
    data_range: float | None = None

    def psnr(self, data_range: float | None = None) -> Tensor:
        """The estimated PSNR in dB. The range defaults to 1, or to an integer type's range."""
        peak = data_range or self.data_range or nominal_range(self.output.dtype)
        return 10 * torch.log10(peak**2 / ops.widened(self.sure).clamp_min(0))

    def __repr__(self) -> str:
        rows, rest = self._rows()
        lines = [
            f"image {row.pop('image')}: " + "; ".join(map(" ".join, row.items())) for row in rows
        ]
        return "\n  ".join(
            [f"Analysis of {len(self.sure)} image{'s' * (len(self.sure) != 1)}", *lines, *rest]
        )

    def _repr_html_(self) -> str:
        rows, rest = self._rows()
        return html_table([*rows[0]] if rows else [], [*(row.values() for row in rows), *zip(rest)])

    def _rows(self) -> tuple[list[dict[str, str]], list[str]]:
        """Describe the first few images, and say how many others there are."""
        count, rows = len(self.sure), []
        for at, error in enumerate(self.sure[:_SHOWN].clamp_min(0).sqrt().tolist()):
            row = {"image": str(at)}
            if self.noise is None:
                row["sigma"] = f"{self.sigma[at].mean():.3g}"
            else:
                row["noise"] = str(self.noise[at])
            if not self.sure.isnan().all():
                row["estimated RMS error"] = f"{error:.3g}"
            for name in ("h", "components", "choice", "outliers"):
                if (values := getattr(self, name)) is not None and values.any():
                    row[name] = f"{values[at].float().mean():.4g}"
            rows.append(row)
        return rows, [f"and {count - _SHOWN} more"] * (count > _SHOWN)


def analysis(
    batch: ImageBatch,
    x: Tensor,
    *,
    output: Tensor,
    sigma: Tensor,
    divergence: Tensor,
    risk: Tensor,
    choices: dict[str, Tensor],
    noise: tuple[NoiseProfile, ...] | None = None,
) -> Analysis:
    """Convert results from the batch's units to the user's. `risk` is a sum over each image."""
    real = batch.image.dtype
    mean_risk = risk.detach() / batch.count() * ops.widened(batch.unit.flatten()).square()
    return Analysis(
        output=batch.restore(output, x),
        sigma=batch.reported(sigma),
        divergence=divergence.to(real),
        sure=mean_risk.to(real),
        h=batch.reported(choices["h"]) if "h" in choices else None,
        components=choices.get("components"),
        weights=choices["weights"].to(batch.image) if "weights" in choices else None,
        choice=choices.get("choice"),
        noise=noise,
        outliers=choices.get("outliers"),
        data_range=nominal_range(x.dtype),
    )
