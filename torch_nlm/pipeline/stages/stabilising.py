"""By the variance law: to the same noise at every brightness and in every channel."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ... import ops
from ...core.batch import ImageBatch
from ...core.checks import can_read
from ...core.ramps import Ramp
from ...core.sampling import quantiles, sample_patches, sample_pixels
from ...core.sliding import POINT
from ...noise import level_function
from ...noise.level_function import KNOTS, Table
from ..stage import Context, Rest, Stage, any_per_image, tensors_of

# The bias of the way back is measured on this many pixels, at these quantiles of brightness.
_BIAS_SAMPLE, _BIAS_QUANTILES = 2**13, (0.0, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0)
_QUANTILE_SAMPLE, _TOTAL_SAMPLE = 2**10, 2**15
# By the noise's skew.
_SKEWED = Ramp(0.3, 0.6)

# The law's transform, and the factor and the shift after it.
_Bend = tuple[Table, Tensor, Tensor]


@dataclass(frozen=True, kw_only=True)
class Stabilising(Stage):
    """The image stays in about its own units.

    Attributes:
        transform: From `level_function.transform_of`.
        deviation: What the noise is brought to.
        shift: (B, C): so that the middle brightness stays where it is.
        lopsided: (B, C, 1), from 0 to 1: how far the noise is of a kind that biases the filter.
        bias: In sigmas: what the way back adds at each of the stabilised `bias_knots`.
    """

    transform: Tensor
    deviation: Tensor
    shift: Tensor
    lopsided: Tensor
    bias_knots: Tensor | None = None
    bias: Tensor | None = None

    @classmethod
    def measure(cls, batch: ImageBatch, context: Context) -> "Stabilising | None":
        noise = context.noise
        if noise is None:
            return None
        skewed = _SKEWED.at(noise.skew.abs())[..., None]
        is_active = any_per_image((noise.variance != noise.variance[:, :1, :1]) | (skewed > 0))
        if not context.needs(is_active):
            return None
        found, deviation = noise.nlf_for_counts, noise.typical_deviation.flatten(1)
        transform, middle = (
            level_function.transform_of(found.knots()),
            found.brightness[..., KNOTS // 2],
        )
        least, most = found.variance.aminmax(dim=-1, keepdim=True)
        return cls(
            is_active=is_active,
            transform=transform,
            deviation=deviation,
            shift=middle - level_function.stabilised(ops.rows(transform), middle) * deviation,
            lopsided=torch.maximum(1 - least / most, skewed),
        )

    @property
    def bend(self) -> _Bend:
        return ops.rows(self.transform), self.deviation, self.shift

    def run(
        self, batch: ImageBatch, context: Context, rest: Rest, *, is_new: bool
    ) -> tuple[Stage, Tensor]:
        """Of many small crops with white noise a few read as uneven. A CPU bends those alone."""
        is_active = self.is_active
        is_own = is_new and not context.is_shared
        if is_active is None or not is_own or not can_read(is_active) or is_active.all():
            return super().run(batch, context, rest, is_new=is_new)
        chosen = is_active.nonzero()[:, 0]
        own = replace(self, **{name: each[chosen] for name, each in tensors_of(self).items()})
        before = ImageBatch.of(batch.image[chosen], None)
        after = own.forward(before)
        output = rest(batch.with_image(batch.image.index_copy(0, chosen, after.image)), context)
        own = own.calibrated(before, after, output[chosen])
        tables = {
            name: each.new_zeros(len(output), *each.shape[1:]).index_copy_(0, chosen, each)
            for name, each in tensors_of(own).items()
            if getattr(self, name) is None
        }
        restored = own.inverse(before, after, output[chosen])
        return replace(self, **tables), output.index_copy(0, chosen, restored)

    def forward(self, batch: ImageBatch) -> ImageBatch:
        return batch.with_image(self.applied(_to_stable, batch.image, self.bend))

    def calibrated(self, before: ImageBatch, after: ImageBatch, output: Tensor) -> "Stabilising":
        """A curved transform moves the mean of what is averaged under it. This measures by how
        much, from how far the removed noise departs from the transform's tangent."""
        images = before.image, after.image, output
        noisy, stable, denoised = (sample_pixels(image, _BIAS_SAMPLE) for image in images)
        knots = quantiles(sample_pixels(output, _QUANTILE_SAMPLE), _BIAS_QUANTILES)
        hats = level_function.hats(denoised, knots)
        gaps = _gaps(self.bend, noisy, stable, denoised)
        bias = (gaps[..., None, :] @ hats)[..., 0, :] / (hats.sum(-2) + 1)
        # Skewed noise also biases the filter itself. What is missing of the total is put back,
        # where the variance is.
        noisy, denoised = (
            sample_patches(image.detach(), POINT, _TOTAL_SAMPLE)[:, :, 0] for image in images[::2]
        )
        table = ops.rows(knots), ops.rows(bias)
        missing, variance = _missing(self.bend, noisy, denoised, table).sum(-1).split(1, 2)
        shares = self.lopsided * _from_stable(self.bend, knots)[1] / variance
        return replace(self, bias_knots=knots, bias=bias + shares * missing)

    def inverse(self, before: ImageBatch, after: ImageBatch, output: Tensor) -> Tensor:
        assert self.bias_knots is not None and self.bias is not None
        bias = ops.rows(self.bias_knots), ops.rows(self.bias)
        return self.applied(_restored, output, self.bend, bias)


@ops.pointwise
def _to_stable(image: Tensor, bend: _Bend) -> Tensor:
    transform, deviation, shift = bend
    return shift + level_function.stabilised(transform, image) * deviation


@ops.pointwise
def _from_stable(bend: _Bend, stable: Tensor) -> tuple[Tensor, Tensor]:
    """The image, and the noise's deviation in it."""
    transform, deviation, shift = bend
    return level_function.unstabilised(transform, (stable - shift) / deviation)


@ops.pointwise
def _gaps(bend: _Bend, noisy: Tensor, stable: Tensor, denoised: Tensor) -> Tensor:
    """In sigmas: the noise that was removed, less what it was while stabilised."""
    restored, deviation = _from_stable(bend, denoised)
    return (noisy - restored) / deviation - (stable - denoised) / bend[1]


@ops.pointwise
def _missing(bend: _Bend, noisy: Tensor, denoised: Tensor, bias: tuple[Table, Table]) -> Tensor:
    """What the result lacks of the input, and the noise's variance."""
    variance = _from_stable(bend, denoised)[1].square()
    return ops.stacked([noisy - _restored(denoised, bend, bias), variance], 2)


@ops.pointwise
def _restored(stable: Tensor, bend: _Bend, bias: tuple[Table, Table]) -> Tensor:
    image, deviation = _from_stable(bend, stable)
    return image + deviation * level_function.interpolated(stable, *bias)


STAGE = Stabilising
