"""The checked settings of `NLM` and its variants, and fitting them to a batch."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core import checks
from ..core.batch import ImageBatch
from ..core.channels import channel_gain, pooled
from ..core.checks import Level, Size, Size3
from ..core.inputs import nominal_range
from ..core.sliding import POINT
from ..sizes import added, radii
from . import center_weights, corners, pca, pnd, smoothing
from .center_weights import Center
from .features import Guide, PatchFeatures, guided, whole_patches
from .h_rule import HRule
from .nlm import Member, NLMFilter, nlm_filter
from .smoothing import Smoothing


@dataclass(frozen=True)
class NLMSettings:
    """The arguments of `NLM`, `PCANLM` and `CornerNLM`. Calling it on a batch fits it.

    Attributes:
        components, basis: With neither, whole patches are compared.
        uses_pnd_rule: Whether Tasdizen's rule, for this `data_range`, replaces the default h.
    """

    patch: Size3
    search: Size3
    h: Smoothing = None
    strength: Level | None = None
    center: Center = "one"
    patch_weights: str = "uniform"
    aggregate: Size3 = POINT
    components: int | str | None = None
    basis: Tensor | None = None
    guide: Guide | None = None
    corner_weight: float = 0.0
    uses_pnd_rule: bool = False
    data_range: float | None = None

    def __call__(self, batch: ImageBatch) -> NLMFilter:
        return fit_nlm(batch, [self])

    @property
    def needs_sigma(self) -> bool:
        h_follows_sigma = self.h is None or isinstance(self.h, HRule)
        return h_follows_sigma or self.corner_weight > 0 or center_weights.needs_sigma(self.center)

    @property
    def reach(self) -> int | None:
        """None if a basis is learnt from each image, or the centre weight looks at all of it."""
        block = center_weights.reach([self.center])
        if block is None or (self.components is not None and self.basis is None):
            return None
        boxes = [radii(sides) for sides in (self.patch, self.search, self.aggregate)]
        return max(added(*boxes, block, corners.REACH if self.corner_weight else (0, 0, 0)))

    def sharing_key(self, batch: ImageBatch) -> Hashable | None:
        """Equal for settings that can share distances and a way of finding slopes."""
        has_own_features = self.basis is not None or self.guide is not None or self.corner_weight
        has_own_level = isinstance(self.h, (Tensor, HRule)) or isinstance(self.strength, Tensor)
        if has_own_features or has_own_level or self.uses_pnd_rule:
            return None
        scales_channels = self.h is None and batch.sigma.shape[1] > 1
        compared = (self.patch, self.patch_weights, self.components, scales_channels)
        return (*compared, self.aggregate, center_weights.is_fixed(self.center))


def checked(
    dims: int,
    patch_size: Size,
    search_size: Size,
    *,
    h: Smoothing,
    strength: Level | None,
    center: object,
    patch_weights: str,
    aggregation: str,
    aggregation_size: Size | None,
) -> NLMSettings:
    """From the arguments that all windowed filters take."""
    checks.choice("spatial_dims", dims, (2, 3))
    checks.choice("patch_weights", patch_weights, ("uniform", "gaussian"))
    checks.choice("aggregation", aggregation, ("pixel", "patch"))
    smoothing.check(h, strength)
    patch = checks.sides("patch_size", patch_size, dims)
    search = checks.sides("search_size", search_size, dims, checks.MAX_SEARCH)
    aggregate = patch if aggregation == "patch" else POINT
    if aggregation_size is not None:
        if aggregation != "patch":
            raise ValueError(f"aggregation_size needs aggregation='patch', got {aggregation!r}")
        aggregate = checks.sides("aggregation_size", aggregation_size, dims)
    rule = center_weights.checked(center)
    return NLMSettings(patch, search, h, strength, rule, patch_weights, aggregate)


def fit_nlm(
    batch: ImageBatch, alike: Sequence[NLMSettings], cache: pca.BasisCache | None = None
) -> NLMFilter:
    """One filter for settings with the same sharing key. It reports the first one's choices."""
    first = alike[0]
    given = [smoothing.given_h(batch, each.h, each.strength) for each in alike]
    has_own_level = first.h is not None or isinstance(first.strength, Tensor)
    gain = channel_gain(given[0] if has_own_level and given[0] is not None else batch.sigma)
    features, choices = _fit_features(batch, first, gain, cache)
    members = []
    for settings, h in zip(alike, given, strict=True):
        if h is None:
            h = _default_h(batch, settings, features.dimension)
        if settings.h is None and "components" in choices and batch.repeats is not None:
            # The noise of identical channels adds up in the leading components.
            h = h * batch.repeats.sqrt()
        members.append(Member(pooled(h), settings.search, settings.center))
        choices.setdefault("h", h)
    fitted = nlm_filter(features, members, first.aggregate)
    fitted.choices = choices
    if callable(first.guide):  # there is no telling how far it looks
        fitted.reach = None
    return fitted


def _fit_features(
    batch: ImageBatch, settings: NLMSettings, gain: Tensor | None, cache: pca.BasisCache | None
) -> tuple[PatchFeatures, dict[str, Tensor]]:
    if settings.components is not None or settings.basis is not None:
        basis, components = pca.fit_basis(
            batch,
            settings.patch,
            settings.components,
            given=settings.basis,
            patch_weights=settings.patch_weights,
            gain=gain,
            cache=cache,
        )
        dimension = components.to(basis.dtype).view(-1, 1, 1, 1, 1)
        return pca.projected_patches(basis, dimension, gain), {"components": components}
    features = whole_patches(batch, settings.patch, settings.patch_weights, gain)
    if settings.guide is not None:
        features = guided(batch, features, settings.guide)
    if settings.corner_weight:
        features = corners.with_corners(batch, features, settings.corner_weight)
    return features, {}


def _default_h(batch: ImageBatch, settings: NLMSettings, dimension: Tensor | float) -> Tensor:
    if settings.uses_pnd_rule:
        white = nominal_range(batch.dtype) if settings.data_range is None else settings.data_range
        side = settings.patch[-1]
        return pnd.h_from_sigma(side, torch.as_tensor(dimension), batch.sigma, white / batch.unit)
    channels = batch.image.shape[1]
    length = dimension if isinstance(dimension, float) else channels * math.prod(settings.patch)
    window, aggregate = math.prod(settings.search), math.prod(settings.aggregate)
    terms = smoothing.strength_terms(dimension, length, window, aggregate, channels)
    return smoothing.default_strength(center_weights.family(settings.center), terms) * batch.sigma
