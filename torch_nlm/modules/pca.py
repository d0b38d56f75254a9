"""Non-local means on projected patches."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..core import checks, pca, rules
from ..core.checks import Level, Size
from ..core.frame import Frame, nominal_range, prepare
from ..core.recipe import Recipe, Smoothing, check_projection, patch_scale
from ..core.sliding import covariance
from ..ops import full_precision
from .center import JSCenterWeight
from .nlm import WindowedDenoiser


class PCANLM(WindowedDenoiser):
    """NLM that compares the leading principal components of patches (Tasdizen, 2009).

    Leaving out the others removes mostly noise from the distances. Takes `NLM`'s keywords.

    Args:
        components: How many to compare, or ``"auto"`` for modified parallel analysis per image.
        basis: A fixed (d, C * patch pixels) matrix, with columns in ``unfold``'s order. Without
            one, each image gets the basis of its own patches.

    Example:
        >>> import torch
        >>> PCANLM(5, 11, components=6).analyze(torch.rand(1, 1, 32, 32), 0.1).components
        tensor([6])
    """

    basis: Tensor | None

    def __init__(
        self,
        patch_size: Size = 7,
        search_size: Size = 21,
        components: int | str = "auto",
        *,
        basis: Tensor | None = None,
        h: Smoothing = None,
        strength: Level | None = None,
        center: str | JSCenterWeight = "one",
        patch_weights: str = "uniform",
        aggregation: str = "pixel",
        aggregation_size: Size | None = None,
        spatial_dims: int = 2,
    ) -> None:
        super().__init__(
            patch_size,
            search_size,
            h=h,
            strength=strength,
            center=center,
            patch_weights=patch_weights,
            aggregation=aggregation,
            aggregation_size=aggregation_size,
            spatial_dims=spatial_dims,
        )
        check_projection(components, basis)
        self.components = components if isinstance(components, str) else int(components)
        self.register_buffer("basis", None if basis is None else basis.detach().clone())

    @staticmethod
    def pnd(patch_size: int = 7, *, data_range: float | None = None) -> "PCANLM":
        """Tasdizen's Algorithm 1, with his noise estimate and his rule for h.

        Args:
            patch_size: 5, 7 or 9.
            data_range: From black to white, which the rule's intercept depends on. The default is
                1 for floats and the type's range for integers.
        """
        return PND(patch_size, data_range)

    @torch.no_grad()
    def fit(self, images: Tensor | Iterable[Any]) -> "PCANLM":
        """Learn one basis from a dataset and keep it, in the state_dict too.

        Args:
            images: A tensor, or an iterable of tensors or of (tensor, label, ...) as a DataLoader
                yields them. Sizes may differ, channel counts not.
        """
        recipe, samples = self._ingredient(), _Reservoir()
        for item in [images] if isinstance(images, Tensor) else images:
            x = item[0] if isinstance(item, (tuple, list)) else item
            with full_precision(x):
                frame = prepare(x, self.spatial_dims, name="images")
                if x.numel():
                    samples.add(frame, recipe)
        self.basis = samples.basis(self.components)
        return self

    def _ingredient(self) -> Recipe:
        return replace(super()._ingredient(), components=self.components, basis=self.basis)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        # A fitted basis has a shape that a new module can't know.
        stored = state_dict.get(prefix + "basis")
        if isinstance(stored, Tensor) and (self.basis is None or self.basis.shape != stored.shape):
            self.basis = torch.empty_like(
                stored, device=(stored if self.basis is None else self.basis).device
            )
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, {self._settings('components', basis=None)}"


class _Reservoir:
    """The moments of all the patches seen, and a bounded sample of them for parallel analysis."""

    def __init__(self) -> None:
        self.count = 0
        self.mean = self.scatter = self.kept = torch.zeros(())
        self.stride = 1

    def add(self, frame: Frame, recipe: Recipe) -> None:
        values, usable = pca.sample(frame, recipe.patch)
        values = values.double() * frame.unit.view(-1, 1, 1)
        if (scale := patch_scale(frame, recipe.patch, recipe.patch_weights, None)) is not None:
            values = values * scale[..., None]
        values = values.transpose(0, 1).flatten(1)
        values = values if usable is None else values[:, usable.flatten() > 0]
        if self.count and len(values) != len(self.mean):
            counts = [n // math.prod(recipe.patch) for n in (len(self.mean), len(values))]
            raise ValueError(f"images must all have {counts[0]} channels, got {counts[1]}")
        count, shift = values.shape[1], values.mean(1) - self.mean
        between = torch.outer(shift, shift) * (self.count * count / (self.count + count))
        self.scatter = self.scatter + covariance(values) * count + between
        self.mean = self.mean + shift * (count / (self.count + count))
        thinned = values[:, :: self.stride]
        self.kept = torch.cat([self.kept, thinned], 1) if self.count else thinned
        self.count += count
        while self.kept.shape[1] > 2**15:
            self.kept, self.stride = self.kept[:, ::2], self.stride * 2

    def basis(self, components: int | str) -> Tensor:
        if not self.count:
            raise ValueError("images must hold at least one image, got none")
        variances, basis = pca.spectrum(self.scatter[None] / self.count)
        if isinstance(components, str):
            components = int(pca.parallel_analysis(pca.Patches(self.kept[None], None), variances))
        checks.integer("components", components, most=len(self.mean))
        return basis[0, :components].float().contiguous()


class PND(PCANLM):
    """Principal neighbourhood dictionaries: what `PCANLM.pnd` returns."""

    def __init__(self, patch_size: int, data_range: float | None) -> None:
        checks.choice("patch_size", patch_size, sorted(rules.PND_TABLES))
        super().__init__(patch_size, 21, "auto")
        self.data_range = None if data_range is None else checks.number("data_range", data_range)

    def _estimate_sigma(self, frame: Frame) -> Tensor:
        """The root of the smallest eigenvalue, taken for each channel and then pooled."""
        values, usable = pca.sample(frame, self._ingredient().patch)
        each = covariance(
            values.unflatten(1, (frame.image.shape[1], -1)),
            None if usable is None else usable[:, None],
        )
        smallest = torch.linalg.eigvalsh(each)[..., 0].clamp_min(0)
        return smallest.mean(1).sqrt().to(frame.image.dtype).view(-1, 1, 1, 1, 1)

    def _rule(self, frame: Frame, dimension: Tensor) -> Tensor:
        white = nominal_range(frame.dtype) if self.data_range is None else self.data_range
        h = rules.pnd_h(self._ingredient().patch[-1], dimension, frame.noise, white / frame.unit)
        return h * (frame.noise > 0)

    def _ingredient(self) -> Recipe:
        return replace(super()._ingredient(), rule=self._rule)

    def extra_repr(self) -> str:
        return self._settings("patch_size", data_range=None)
