"""The variance-stabilising transform, which evens out the noise over brightness and channels."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ... import ops
from ...core.batch import ImageBatch
from ...core.sampling import quantiles, sample_patches, sample_pixels
from ...core.sliding import POINT
from ...noise import level_function
from ...noise.level_function import KNOTS, Table
from ..base import Context, Measurements, Transform, map_tensors

# The bias of the inverse is measured on this many pixels, at these quantiles of brightness.
_BIAS_SAMPLE, _BIAS_QUANTILES = 2**13, (0.0, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0)
_QUANTILE_SAMPLE, _TOTAL_SAMPLE = 2**10, 2**15

# The table of the transform, and the factor and the shift that follow it.
_Curve = tuple[Table, Tensor, Tensor]


@dataclass(frozen=True)
class VarianceStabilisation(Transform):
    """The image stays in about its own units.

    Attributes:
        table: The result of `level_function.transform_of`.
        sigma: The standard deviation that the noise is brought to.
        shift: (B, C) offsets that keep the middle brightness where it is.
        skew: (B, C, 1), from 0 to 1: how far the noise is of a kind that biases the filter.
        rows: The images that the other fields are for. None means all. Among many small crops a
            few always need this transform, and a CPU saves time by leaving out the rest.
        inverse_bias: What the inverse adds, in sigmas, at the stabilised `inverse_bias_knots`.
    """

    needed_for = "uneven variance"
    stored = ("inverse_bias_knots", "inverse_bias")

    table: Tensor
    sigma: Tensor
    shift: Tensor
    skew: Tensor
    rows: Tensor | None = None
    inverse_bias_knots: Tensor | None = None
    inverse_bias: Tensor | None = None

    @classmethod
    def create(cls, context: Context, measured: Measurements) -> "VarianceStabilisation":
        noise, rows = context.known_noise, None
        is_uneven = noise.has_uneven_variance
        if len(is_uneven) > 1 and is_uneven.is_cpu and ops.can_read(is_uneven):
            rows = None if is_uneven.all() else is_uneven.nonzero()[:, 0]
            noise = noise if rows is None else map_tensors(noise, lambda each: each[rows])
        nlf, sigma = noise.nlf_for_counts, noise.typical_deviation.flatten(1)
        table, middle = level_function.transform_of(nlf.knots()), nlf.brightness[..., KNOTS // 2]
        shift = middle - level_function.stabilised(ops.rows(table), middle) * sigma
        least, most = nlf.variance.aminmax(dim=-1, keepdim=True)
        skew = torch.maximum(1 - least / most, noise.skew_level[..., None])
        return cls(table, sigma, shift, skew, rows, **measured)

    def forward(self, batch: ImageBatch) -> ImageBatch:
        stable = _stabilise(self._select(batch.image), self._curve())
        return batch.with_image(self._merge(batch.image, stable))

    def calibrate(self, before: ImageBatch, after: ImageBatch, output: Tensor) -> Measurements:
        """Measure how a curved transform moves the mean of what is averaged under it.

        That shows in how far the removed noise departs from the transform's tangent.
        """
        curve, images = self._curve(), [*map(self._select, (before.image, after.image, output))]
        noisy, stable, denoised = (sample_pixels(image, _BIAS_SAMPLE) for image in images)
        knots = quantiles(sample_pixels(images[2], _QUANTILE_SAMPLE), _BIAS_QUANTILES)
        hats = level_function.hats(denoised, knots)
        departures = _departure_from_tangent(curve, noisy, stable, denoised)
        bias = (departures[..., None, :] @ hats)[..., 0, :] / (hats.sum(-2) + 1)
        # Skewed noise also biases the filter itself. The intensity that is missing from the total
        # is put back in proportion to the variance.
        noisy, denoised = (
            sample_patches(image.detach(), POINT, _TOTAL_SAMPLE)[:, :, 0] for image in images[::2]
        )
        table = ops.rows(knots), ops.rows(bias)
        missing, variance = _missing_intensity(curve, noisy, denoised, table).sum(-1).split(1, 2)
        weights = self.skew * _unstabilise(curve, knots)[1] / variance
        return {"inverse_bias_knots": knots, "inverse_bias": bias + weights * missing}

    def inverse(self, before: ImageBatch, after: ImageBatch, output: Tensor) -> Tensor:
        assert self.inverse_bias_knots is not None and self.inverse_bias is not None
        bias = ops.rows(self.inverse_bias_knots), ops.rows(self.inverse_bias)
        return self._merge(output, _unbiased_inverse(self._select(output), self._curve(), bias))

    def _curve(self) -> _Curve:
        return ops.rows(self.table), self.sigma, self.shift

    def _select(self, images: Tensor) -> Tensor:
        return images if self.rows is None else images[self.rows]

    def _merge(self, images: Tensor, selected: Tensor) -> Tensor:
        return selected if self.rows is None else images.index_copy(0, self.rows, selected)


@ops.pointwise
def _stabilise(image: Tensor, curve: _Curve) -> Tensor:
    table, sigma, shift = curve
    return shift + level_function.stabilised(table, image) * sigma


@ops.pointwise
def _unstabilise(curve: _Curve, stable: Tensor) -> tuple[Tensor, Tensor]:
    """Return the algebraic inverse, and the noise's standard deviation there."""
    table, sigma, shift = curve
    return level_function.unstabilised(table, (stable - shift) / sigma)


@ops.pointwise
def _departure_from_tangent(
    curve: _Curve, noisy: Tensor, stable: Tensor, denoised: Tensor
) -> Tensor:
    """Return the removed noise minus its stabilised counterpart, both in sigmas."""
    restored, sigma = _unstabilise(curve, denoised)
    return (noisy - restored) / sigma - (stable - denoised) / curve[1]


@ops.pointwise
def _missing_intensity(
    curve: _Curve, noisy: Tensor, denoised: Tensor, bias: tuple[Table, Table]
) -> Tensor:
    """Stack the input minus the result, and the noise's variance."""
    variance = _unstabilise(curve, denoised)[1].square()
    return ops.stacked([noisy - _unbiased_inverse(denoised, curve, bias), variance], 2)


@ops.pointwise
def _unbiased_inverse(stable: Tensor, curve: _Curve, bias: tuple[Table, Table]) -> Tensor:
    image, sigma = _unstabilise(curve, stable)
    return image + sigma * level_function.interpolated(stable, *bias)
