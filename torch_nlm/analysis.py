"""The result of `analyze`."""

from dataclasses import dataclass

import torch
from torch import Tensor

from . import ops
from .core.batch import ImageBatch
from .core.inputs import nominal_range
from .noise.profile import NoiseProfile


@dataclass(frozen=True)
class Analysis:
    """What `analyze` returns. "Per image" tensors have shape (B,), with B = 1 for a lone image.

    Attributes:
        output: The denoised input.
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

    Examples:
        >>> from torch_nlm import NLM
        >>> result = NLM(5, 11).analyze(torch.rand(2, 3, 32, 32))
        >>> result.sigma.shape, result.psnr().shape
        (torch.Size([2]), torch.Size([2]))
    """

    output: Tensor
    sigma: Tensor
    divergence: Tensor
    sure: Tensor
    h: Tensor | None = None
    components: Tensor | None = None
    weights: Tensor | None = None
    choice: Tensor | None = None
    noise: tuple[NoiseProfile, ...] | None = None
    outliers: Tensor | None = None

    def psnr(self, data_range: float | None = None) -> Tensor:
        """The estimated PSNR in dB. The range defaults to 1, or to an integer type's range."""
        peak = nominal_range(self.output.dtype) if data_range is None else data_range
        return 10 * torch.log10(peak**2 / ops.widened(self.sure).clamp_min(0))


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
    )
