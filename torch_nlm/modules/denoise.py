"""The module of `denoise`, and noise models around any denoiser."""

import copy
from collections.abc import Callable
from dataclasses import replace

from torch import Tensor, nn

from .. import ops
from ..analysis import Analysis
from ..backends import devices
from ..core import checks
from ..core.batch import ImageBatch
from ..core.checks import Level
from ..core.choices import QUALITIES, OutlierChoice, Quality
from ..core.filter import Filter, Fit
from ..core.inputs import checked_planes
from ..core.tiling import Halo
from ..pipeline import run
from ..pipeline.base import Settings
from ..pipeline.subspace import FEWEST_CHANNELS
from ..pipeline.white_filter import fit_quality
from .base import common_dims, fit_of, local_reach
from .complex_input import Parts
from .foreign import foreign_fit
from .graph import Graph
from .modelled import ModelledDenoiser, Noise, model_of


class WithNoise(ModelledDenoiser):
    """Runs a denoiser that expects white noise on images with other noise.

    `fit` holds the noise. What the denoiser itself chooses from each image, it still chooses.

    Args:
        denoiser: Any module, as for `SureLET`. Under Poisson-Gaussian and Rician noise it sees a
            stabilised image with sigma 1, so give it a `strength`, not an absolute `h`.
        noise: A model from `torch_nlm.noise`, or its name, as for `denoise`.
        spatial_dims: Taken from `denoiser` if None.
        outliers: As for `denoise`.

    Examples:
        >>> import torch
        >>> from torch_nlm import NLM
        >>> counts = torch.poisson(torch.full((64, 64), 20.0))
        >>> output = WithNoise(NLM(5, 11), "poisson-gaussian")(counts)
        >>> bool(output.std() < counts.std() / 2)
        True
    """

    def __init__(
        self,
        denoiser: nn.Module,
        noise: Noise = "auto",
        *,
        spatial_dims: int | None = None,
        outliers: OutlierChoice = "remove",
    ) -> None:
        super().__init__(noise, common_dims("denoiser", [denoiser], spatial_dims), outliers)
        self.denoiser = denoiser

    def _fit(self, batch: ImageBatch) -> Filter:
        return fit_of(self.denoiser)(batch)

    def _settings(self) -> Settings:
        return Settings(model_of(self.noise), denoiser=self._fit, outliers=self.outliers)

    def _halos(self) -> list[Halo] | None:
        own, inner = super()._halos(), local_reach(self.denoiser)
        if own is None or inner is None:
            return None
        return [halo.then(Halo(inner)) for halo in own]

    def extra_repr(self) -> str:
        return self._shown("noise", spatial_dims=2, outliers="remove")


class Denoise(ModelledDenoiser):
    """`denoise` as a module, with its arguments. `fit` makes it measure once for a whole series.

    Examples:
        >>> import torch
        >>> layer = Denoise("fast")
        >>> layer(torch.rand(2, 3, 32, 32)).shape
        torch.Size([2, 3, 32, 32])
        >>> crops = 0.5 + 0.1 * torch.randn(64, 3, 32, 32)
        >>> bool(layer.fit(crops)(crops).std() < 0.02)
        True
    """

    fixed_weights, strength = False, 1.0  # Older pickles lack them.

    def __init__(
        self,
        quality: Quality = "balanced",
        *,
        noise: Noise = "auto",
        spatial_dims: int = 2,
        fixed_weights: bool = False,
        strength: float = 1.0,
        outliers: OutlierChoice = "remove",
    ) -> None:
        super().__init__(noise, spatial_dims, outliers)
        checks.choice("quality", quality, QUALITIES)
        self.quality, self.fixed_weights = quality, fixed_weights
        self.strength = checks.number("strength", strength)

    def as_graph(self, example: Tensor) -> Callable[[Tensor], Tensor]:
        """Return a function that gives this module's results by replaying a CUDA graph.

        On small inputs that is several times as fast, since Python launches nothing. The function
        runs a copy of the module, so later changes to the module don't reach it. It keeps the
        memory of one call for as long as it lives. While this method runs, no other thread may draw
        random numbers on the GPU or call `torch.cuda.synchronize`.

        Args:
            example: A typical input. The function runs the module in the ordinary way on an input
                of another shape, type or device, on one that needs a gradient, and on one whose
                noise needs a step that the example's did not. Off CUDA, it always does so.

        Examples:
            >>> import torch
            >>> x = torch.rand(4, 3, 32, 32)
            >>> replay = Denoise("fast").as_graph(x)
            >>> replay(x).shape
            torch.Size([4, 3, 32, 32])
        """
        planes = checked_planes(example, self.spatial_dims, None, "example")[0]
        channels = planes.shape[1] * (1 + example.is_complex())
        if self._state is None and channels >= FEWEST_CHANNELS:
            raise ValueError(
                f"with {FEWEST_CHANNELS} or more channels the sizes of the steps depend on the "
                f"image, so fit the module first; got {channels}"
            )
        module = copy.deepcopy(self)
        return Graph(module, example) if devices.is_cuda(example.device) else module

    def _parts_of(self, x: Tensor, mask: Tensor | None) -> Parts | None:
        if not (isinstance(x, Tensor) and x.is_complex() and self._state is None):
            return None
        if model_of(self.noise).is_rician:
            raise ValueError("complex data is no magnitude, so its noise can't be Rician")
        return Parts.of(x, self.spatial_dims, mask)

    def _analyze(
        self, x: Tensor, sigma: Level | None, mask: Tensor | None, estimate_error: bool = True
    ) -> Analysis:
        """The figures for complex data are those of its real and imaginary parts, as channels."""
        if (parts := self._parts_of(x, mask)) is None:
            return super()._analyze(x, sigma, mask, estimate_error)
        result = super()._analyze(parts.real, parts.level(sigma), parts.mask, estimate_error)
        return replace(result, output=parts.joined(result.output))

    def _denoise(self, x: Tensor, sigma: Level | None, mask: Tensor | None) -> Tensor:
        if (parts := self._parts_of(x, mask)) is not None:
            return parts.joined(self._denoise(parts.real, parts.level(sigma), parts.mask))
        # `WithNoise` has no trial run, because a user's module may have side effects.
        if not ops.is_eager_on_cuda(x, sigma):
            return ModelledDenoiser._denoise(self, x, sigma, mask)

        def trial() -> None:
            with ops.full_precision(x), self._waiting(x):
                corner = self._batch(x, sigma, mask).corner(ops.TRIAL_SIDE[self.spatial_dims])
                run.denoise(corner, self._context(corner))

        return ops.compile_in_parallel(
            lambda: ModelledDenoiser._denoise(self, x, sigma, mask), trial
        )

    def _fit(self, batch: ImageBatch) -> Filter:
        return fit_quality(batch, self.quality, fixed_weights=self.fixed_weights)

    def _as_member(self) -> Fit:
        return self._fit if self._state is None and self.strength == 1 else foreign_fit(self)

    def _settings(self) -> Settings:
        return Settings(
            model_of(self.noise),
            self.quality,
            fixed_weights=self.fixed_weights,
            strength=checks.number("strength", self.strength),
            outliers=self.outliers,
        )

    def extra_repr(self) -> str:
        return self._shown(
            "quality", "noise", spatial_dims=2, fixed_weights=False, strength=1, outliers="remove"
        )
