"""By the variance law: to the same noise at every brightness and in every channel."""

from dataclasses import dataclass, replace

from torch import Tensor

from ... import ops
from ...core.frame import Frame
from ...core.sampling import quantiles, sample_patches, sample_pixels
from ...core.sliding import POINT
from ...noise import law
from ...noise.law import KNOTS, Knots, Table, VarianceLaw
from ..stage import Context, Stage, any_per_image

# The bias of the way back is measured on this many pixels, at these quantiles of brightness.
_BIAS_SAMPLE, _BIAS_QUANTILES = 2**15, (0.0, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0)
_QUANTILE_SAMPLE = 2**10


@dataclass(frozen=True, kw_only=True)
class Stabilising(Stage):
    """Holds the law, the `deviation` that it is brought to, and the `bias` that is added at each of
    the `bias_knots` on the way back. The image stays in about its own units."""

    brightness: Tensor
    variance: Tensor
    deviation: Tensor
    bias_knots: Tensor | None = None
    bias: Tensor | None = None

    @classmethod
    def measure(cls, frame: Frame, context: Context) -> "Stabilising | None":
        noise = context.noise
        if noise is None:
            return None
        brightness, variance = noise.law_for_counts
        return cls(
            is_active=any_per_image(noise.variance != noise.variance[:, :1, :1]),
            brightness=brightness,
            variance=variance,
            deviation=noise.typical_deviation,
        )

    @property
    def law(self) -> VarianceLaw:
        return VarianceLaw(self.brightness, self.variance)

    def forward(self, frame: Frame) -> Frame:
        return frame.with_image(_to_stable(self.law.knots, self.deviation, frame.image))

    def calibrated(self, before: Frame, after: Frame, output: Tensor) -> "Stabilising":
        """A curved transform moves the mean of what is averaged under it. This measures by how
        much, from how far the removed noise departs from the transform's tangent."""
        noisy, stable, denoised = (
            sample_patches(image.detach(), POINT, _BIAS_SAMPLE).flatten(2)
            for image in (before.image, after.image, output)
        )
        deviation = self.deviation.flatten(2)
        restored = _from_stable(self.law.knots, deviation, denoised)
        variance = self.law.at(restored)
        gap = noisy - restored - variance.sqrt() * (stable - denoised) / deviation
        few = _from_stable(self.law.knots, deviation, sample_pixels(output, _QUANTILE_SAMPLE))
        knots = quantiles(few, _BIAS_QUANTILES)
        hats = law.hats(restored, knots)
        bias = (gap[..., None, :] @ hats)[..., 0, :] / (hats.sum(-2) + 1)
        # Skewed noise also biases the filter itself. What is missing of the total is put back,
        # where the variance is.
        missing = (noisy - restored - (hats @ bias[..., None])[..., 0]).mean(-1, keepdim=True)
        least, most = self.variance.aminmax(dim=-1, keepdim=True)
        shares = (1 - least / most) * self.law.at(knots) / variance.mean(-1, keepdim=True)
        return replace(self, bias_knots=knots, bias=bias + shares * missing)

    def inverse(self, before: Frame, after: Frame, output: Tensor) -> Tensor:
        assert self.bias_knots is not None and self.bias is not None
        bias = ops.rows(self.bias_knots), ops.rows(self.bias)
        return _restored(self.law.knots, self.deviation, output, bias)


@ops.pointwise
def _to_stable(knots: Knots, deviation: Tensor, image: Tensor) -> Tensor:
    return _shift(knots, deviation) + law.stabilised(knots, image) * deviation


@ops.pointwise
def _from_stable(knots: Knots, deviation: Tensor, stable: Tensor) -> Tensor:
    return law.unstabilised(knots, (stable - _shift(knots, deviation)) / deviation)


@ops.pointwise
def _restored(knots: Knots, deviation: Tensor, stable: Tensor, bias: tuple[Table, Table]) -> Tensor:
    image = _from_stable(knots, deviation, stable)
    return image + law.interpolated(image, *bias)


def _shift(knots: Knots, deviation: Tensor) -> Tensor:
    """So that the middle brightness stays where it is."""
    middle = knots[0][KNOTS // 2]
    return middle - law.stabilised(knots, middle) * deviation


STAGE = Stabilising
