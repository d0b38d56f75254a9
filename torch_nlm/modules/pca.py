"""Non-local means on projected patches."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ..core import checks
from ..core.batch import ImageBatch
from ..core.checks import Level, Size
from ..core.choices import Aggregation, CenterName, Components, PatchWeights
from ..core.inputs import prepare
from ..methods import pca, pnd
from ..methods.dataset_basis import PatchStatistics
from ..methods.nlm_settings import NLMSettings
from ..methods.smoothing import Smoothing
from ..noise import white
from ..ops import full_precision
from .center import JSCenterWeight
from .nlm import WindowedDenoiser


class PCANLM(WindowedDenoiser):
    """NLM that compares the leading principal components of patches (Tasdizen, 2009).

    Leaving out the others removes mostly noise from the distances. Takes `NLM`'s keywords.

    Args:
        components: How many to compare, or ``"auto"`` for modified parallel analysis per image.
        basis: A (d, C * patch pixels) matrix, with columns in ``unfold``'s order; as an
            ``nn.Parameter`` it is learnt. Without one, each image's own patches give it one.

    Examples:
        >>> import torch
        >>> PCANLM(5, 11, components=6).analyze(torch.rand(1, 1, 32, 32), 0.1).components
        tensor([6])
    """

    basis: Tensor | None

    def __init__(
        self,
        patch_size: Size = 7,
        search_size: Size = 21,
        components: Components = "auto",
        *,
        basis: Tensor | None = None,
        h: Smoothing = None,
        strength: Level | None = None,
        center: CenterName | JSCenterWeight = "one",
        patch_weights: PatchWeights = "uniform",
        aggregation: Aggregation = "pixel",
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
        pca.check(components, basis)
        self.components = components if isinstance(components, str) else int(components)
        if isinstance(basis, nn.Parameter):
            self.basis = basis
        else:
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
        statistics = PatchStatistics(self._settings().patch, self.patch_weights)
        for item in [images] if isinstance(images, Tensor) else images:
            x = item[0] if isinstance(item, (tuple, list)) else item
            with full_precision(x):
                batch = prepare(x, self.spatial_dims, name="images")
                if x.numel():
                    statistics.add(batch)
        self._set_basis(statistics.basis(self.components))
        return self

    def _set_basis(self, basis: Tensor) -> None:
        """One that is being learnt stays a parameter."""
        old = self.basis
        self.basis = (
            nn.Parameter(basis, old.requires_grad) if isinstance(old, nn.Parameter) else basis
        )

    def _settings(self) -> NLMSettings:
        return replace(super()._settings(), components=self.components, basis=self.basis)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        # A fitted basis has a shape that a new module can't know.
        stored = state_dict.get(prefix + "basis")
        if isinstance(stored, Tensor) and (self.basis is None or self.basis.shape != stored.shape):
            device = stored.device if self.basis is None else self.basis.device
            self._set_basis(torch.empty_like(stored, device=device))
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, {self._shown('components', basis=None)}"


class PND(PCANLM):
    """Principal neighbourhood dictionaries: what `PCANLM.pnd` returns."""

    def __init__(self, patch_size: int, data_range: float | None) -> None:
        checks.choice("patch_size", patch_size, sorted(pnd.TABLES))
        super().__init__(patch_size, 21, "auto")
        self.data_range = None if data_range is None else checks.number("data_range", data_range)

    def _estimate_sigma(self, batch: ImageBatch) -> Tensor:
        values, usable = pca.sample(batch, self._settings().patch)
        return white.smallest_eigenvalue(values.unflatten(1, (batch.image.shape[1], -1)), usable)

    def _settings(self) -> NLMSettings:
        return replace(super()._settings(), uses_pnd_rule=True, data_range=self.data_range)

    def extra_repr(self) -> str:
        return self._shown("patch_size", data_range=None)
