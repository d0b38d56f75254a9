"""Choosing and combining denoisers by SURE (Van De Ville and Kocher, 2011)."""

import functools
import math
import random
from collections.abc import Iterable

from torch import nn

from ..core import checks
from ..core.batch import ImageBatch
from ..core.choices import DrawnComponents
from ..core.filter import Filter
from ..methods.let import fit_let
from ..methods.sure import fit_choice
from ..pipeline.white_filter import fit_quality
from .base import Denoiser, common_dims, fit_of
from .nlm import NLM
from .pca import PCANLM

PATCH_SIZES = (3, 5, 7)
SEARCH_SIZES = tuple(range(5, 22, 2))
LAMBDAS = tuple(tenths / 10 for tenths in range(5, 13))
FEWEST_COMPONENTS = 6
# The paper's Table I, as search size and lambda / sigma; each goes with every patch size.
TABLE_I = ((21, 0.7), (21, 0.4), (5, 1.0), (11, 0.85))
_MOST_LISTED = 12


def _member(patch: int, search: int, lam: float, components: int | None, dims: int) -> nn.Module:
    strength = math.sqrt(2) * lam
    if components is None:
        return NLM(patch, search, strength=strength, spatial_dims=dims)
    components = min(checks.integer("components", components), patch**dims)
    return PCANLM(patch, search, components, strength=strength, spatial_dims=dims)


def _draws(count: int, seed: int, components: DrawnComponents, dims: int) -> list[nn.Module]:
    """Members drawn evenly from the paper's ranges."""
    if isinstance(components, str):
        checks.choice("components", components, ("random",))
    # Of a generator's methods, only random() is promised to be the same in every Python.
    uniform = random.Random(checks.integer("seed", seed, least=0)).random
    members = []
    for _ in range(count):
        patch = PATCH_SIZES[int(uniform() * len(PATCH_SIZES))]
        search = SEARCH_SIZES[int(uniform() * len(SEARCH_SIZES))]
        lam = round(LAMBDAS[0] + uniform() * (LAMBDAS[-1] - LAMBDAS[0]), 3)
        drawn = FEWEST_COMPONENTS + int(uniform() * (patch**2 - FEWEST_COMPONENTS + 1))
        used = drawn if isinstance(components, str) else components
        members.append(_member(patch, search, lam, used, dims))
    return members


def _module_list(name: str, modules: Iterable[nn.Module]) -> list[nn.Module]:
    if not isinstance(modules, Iterable):
        raise TypeError(f"{name} must be a list of modules, got {type(modules).__name__}")
    if not (listed := list(modules)):
        raise ValueError(f"{name} must hold at least one module, got none")
    return listed


class SureLET(Denoiser):
    """The linear combination of denoisers with the lowest SURE, solved for each image.

        x = sum_m c_m x_m,    sum_m c_m = 1

    SURE, Stein's unbiased risk estimate, tells a denoiser's error without the clean image.

    Args:
        members: Any modules that map images to images, networks included; one is passed `sigma`
            if it takes it. None gives the bank of ``denoise(quality="balanced")``, whose weights
            also vary with the channel and the local structure.
        include_input: Whether the noisy input is a member too.
        spatial_dims: Taken from the members if None.

    Examples:
        >>> import torch
        >>> layer = SureLET([NLM(3, 7), PCANLM(5, 11, 6)])
        >>> layer.analyze(torch.rand(4, 1, 32, 32), sigma=0.3).weights.shape
        torch.Size([4, 3])
    """

    def __init__(
        self,
        members: Iterable[nn.Module] | None = None,
        *,
        include_input: bool = True,
        spatial_dims: int | None = None,
    ) -> None:
        listed = [] if members is None else _module_list("members", members)
        super().__init__(common_dims("members", listed, spatial_dims))
        self.members = nn.ModuleList(listed)
        self.include_input = include_input

    @staticmethod
    def heuristic(n: int = 12, components: int | None = 6, *, spatial_dims: int = 2) -> "SureLET":
        """The first `n` members of the paper's Table I, and the input. None means no PCA."""
        rows = [(patch, *row) for row in TABLE_I for patch in PATCH_SIZES]
        rows = rows[: checks.integer("n", n, most=len(rows))]
        return SureLET([_member(*row, components, spatial_dims) for row in rows])

    @staticmethod
    def monte_carlo(
        n: int = 12,
        trials: int = 10,
        seed: int = 0,
        *,
        components: DrawnComponents = 6,
        spatial_dims: int = 2,
    ) -> "SureLET":
        """For each image, the best by SURE of `trials` banks of `n` random members.

        `components` is a number, None for no PCA, or ``"random"`` to draw it too.
        """
        count = checks.integer("n", n) * checks.integer("trials", trials)
        return BestOfTrials(_draws(count, seed, components, spatial_dims), trials)

    def _fit(self, batch: ImageBatch) -> Filter:
        if len(self.members) == 0:
            return fit_quality(batch, "balanced", include_input=self.include_input)
        return self._combine(list(self.members), batch)

    def _combine(self, members: list[nn.Module], batch: ImageBatch) -> Filter:
        fits = [fit_of(member) for member in members]
        return fit_let(batch, fits, include_input=self.include_input)

    def extra_repr(self) -> str:
        default = "" if len(self.members) else "the balanced bank, "
        return default + self._shown("include_input", spatial_dims=2)


class BestOfTrials(SureLET):
    """What `SureLET.monte_carlo` returns. `members` holds one trial after another."""

    def __init__(self, members: list[nn.Module], trials: int) -> None:
        super().__init__(members)
        self.trials = trials

    def _fit(self, batch: ImageBatch) -> Filter:
        members, n = list(self.members), len(self.members) // self.trials
        runs = [members[lo : lo + n] for lo in range(0, len(members), n)]
        return fit_choice(
            batch, [functools.partial(self._combine, run) for run in runs], list(self.parameters())
        )

    def __repr__(self) -> str:
        return f"SureLET.monte_carlo(n={len(self.members) // self.trials}, trials={self.trials})"


class SureSearch(Denoiser):
    """For each image, the one candidate with the lowest SURE. `analyze` reports the `choice`.

    Args:
        candidates: Any modules, as for `SureLET`. None gives `SureSearch.grid()`.
        spatial_dims: Taken from the candidates if None.

    Examples:
        >>> import torch
        >>> search = SureSearch([NLM(3, 7, strength=s) for s in (0.1, 2.0)])
        >>> search.analyze(0.1 * torch.randn(32, 32), 0.1).choice
        tensor([1])
    """

    def __init__(
        self, candidates: Iterable[nn.Module] | None = None, *, spatial_dims: int | None = None
    ) -> None:
        if candidates is None:
            dims = 2 if spatial_dims is None else spatial_dims
            candidates = SureSearch.grid(spatial_dims=dims).candidates
        listed = _module_list("candidates", candidates)
        super().__init__(common_dims("candidates", listed, spatial_dims))
        self.candidates: nn.ModuleList = nn.ModuleList(listed)

    @staticmethod
    def grid(components: int | None = 6, *, spatial_dims: int = 2) -> "SureSearch":
        """The paper's 216 settings of patch, search and lambda. None means no PCA."""
        settings = [(p, s, lam) for p in PATCH_SIZES for s in SEARCH_SIZES for lam in LAMBDAS]
        return SureSearch([_member(*setting, components, spatial_dims) for setting in settings])

    @staticmethod
    def random(
        n: int = 120,
        seed: int = 0,
        *,
        components: DrawnComponents = "random",
        spatial_dims: int = 2,
    ) -> "SureSearch":
        """`n` random settings, drawn as `SureLET.monte_carlo` draws them."""
        return SureSearch(_draws(checks.integer("n", n), seed, components, spatial_dims))

    def _fit(self, batch: ImageBatch) -> Filter:
        return fit_choice(
            batch, [fit_of(candidate) for candidate in self.candidates], list(self.parameters())
        )

    def __repr__(self) -> str:
        count = len(self.candidates)
        if count <= _MOST_LISTED:
            return super().__repr__()
        return f"SureSearch({count} candidates, from {self.candidates[0]})"
