"""What every denoiser module has in common."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NoReturn, TypeGuard

from torch import Tensor, nn

from ..analysis import Analysis
from ..core import checks
from ..core.arranged import arranged
from ..core.batch import ImageBatch
from ..core.checks import Level
from ..core.filter import Filter, Fit
from ..core.layout import ChannelAxis
from ..methods.call import analyze_with, denoise_with
from ..noise import white
from .foreign import foreign_fit


class Denoiser(nn.Module):
    """The base of all denoisers.

    Input is (B, C, H, W), (C, H, W) or (H, W), with a depth axis before H if `spatial_dims` is 3,
    of any real type. The output has its shape, type and device.
    """

    def __init__(self, spatial_dims: int) -> None:
        super().__init__()
        checks.choice("spatial_dims", spatial_dims, (2, 3))
        self.spatial_dims = spatial_dims

    def forward(
        self, x: Tensor, sigma: Level | None = None, *, mask: Tensor | None = None
    ) -> Tensor:
        """Denoise `x`.

        Args:
            x: The noisy input.
            sigma: The noise's standard deviation in x's units: a number, one value per image, or a
                tensor that broadcasts against x. Estimated per image if None.
            mask: True where pixels are to be left alone and not learnt from. NaN and infinite
                pixels are treated that way too.
        """
        estimator = self._estimate_sigma if self._needs_sigma() else None
        return denoise_with(self._fit, x, sigma, mask, self.spatial_dims, estimator)

    if TYPE_CHECKING:

        def __call__(
            self,
            x: Tensor,
            sigma: Level | None = None,
            *,
            mask: Tensor | None = None,
            **others: Any,
        ) -> Tensor: ...

    def __prepare_scriptable__(self) -> NoReturn:
        raise RuntimeError(checks.NO_TORCHSCRIPT)

    def analyze(
        self,
        x: Any,
        sigma: Any = None,
        *,
        mask: Any = None,
        channel_axis: ChannelAxis = "torch",
        axes: str | None = None,
    ) -> Analysis:
        """Denoise `x` as `forward` does, and report the choices made and the estimated error.

        Args:
            x: Anything that `denoise` takes. An array in chunks is loaded whole, and the frames of
                a video are analysed as separate images.
            sigma, mask, channel_axis, axes: As for `denoise`.
        """
        return self._on_arranged(self._analyze, x, sigma, mask, channel_axis, axes)

    def _on_arranged(
        self,
        analyze: Callable[..., Analysis],
        x: Any,
        sigma: Any,
        mask: Any,
        channel_axis: ChannelAxis,
        axes: str | None,
    ) -> Analysis:
        given = arranged(x, sigma, mask, channel_axis, axes, self.spatial_dims)
        if given.dims != self.spatial_dims:
            raise ValueError(
                f"x has {given.dims} spatial axes, but the module's spatial_dims is another"
            )
        result = analyze(given.images, given.sigma, given.mask)
        return replace(result, output=given.restore(result.output))

    def _analyze(self, x: Tensor, sigma: Level | None, mask: Tensor | None) -> Analysis:
        return analyze_with(self._fit, x, sigma, mask, self.spatial_dims, self._estimate_sigma)

    def _fit(self, batch: ImageBatch) -> Filter:
        """Make every choice that depends on the data."""
        raise NotImplementedError

    def _needs_sigma(self) -> bool:
        return True

    def _estimate_sigma(self, batch: ImageBatch) -> Tensor:
        return white.one_per_image(batch)

    def _as_member(self) -> Fit:
        """Return the method that stands for this module inside another."""
        return self._fit

    def _reach(self) -> int | None:
        """Return how far a pixel looks under a given sigma, or None if the whole image counts."""
        return None

    def _keep(self, name: str, value: Any) -> None:
        """Store an argument so that a tensor follows `.to()` and enters the state_dict."""
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            # Loading a state_dict writes to the buffer, so it is a copy unless the caller is
            # learning it.
            self.register_buffer(name, value if value.requires_grad else value.clone())
        else:
            setattr(self, name, value)

    def _shown(self, *names: str, **defaults: Any) -> str:
        """Format these attributes for `extra_repr`, and also those that differ from their
        defaults."""
        shown = []
        for name in (*names, *defaults):
            value = getattr(self, name)
            if isinstance(value, Tensor):
                shown.append(f"{name}={_summary(value)}")
            elif not isinstance(value, nn.Module) and (name in names or value != defaults[name]):
                shown.append(f"{name}={value!r}")
        return ", ".join(shown)


def _summary(value: Tensor) -> str:
    kind = "Parameter" if isinstance(value, nn.Parameter) else "Tensor"
    if value.numel() == 1 and not value.is_meta:
        return f"{kind}({value.item():g})"
    return f"{kind}({tuple(value.shape)})"


def fit_of(module: nn.Module) -> Fit:
    """Return the method of any module. A user's subclass runs through its own `forward`."""
    return module._as_member() if _is_ours(module) else foreign_fit(module)


def local_reach(module: nn.Module) -> int | None:
    """Return how far any module looks, or None unless it is known to be a local filter."""
    return module._reach() if _is_ours(module) else None


def _is_ours(module: nn.Module) -> TypeGuard[Denoiser]:
    defined_in = getattr(type(module).forward, "__module__", "")
    return isinstance(module, Denoiser) and defined_in.startswith("torch_nlm.")


def common_dims(name: str, modules: list[nn.Module], given: int | None) -> int:
    """Return the number of spatial axes that `modules` and the argument agree on."""
    for module in modules:
        if not isinstance(module, nn.Module):
            raise TypeError(f"{name} must be nn.Modules, got {type(module).__name__}")
    found = {module.spatial_dims for module in modules if isinstance(module, Denoiser)}
    if given is not None:
        found.add(given)
    if len(found) > 1:
        raise ValueError(f"{name} and spatial_dims must agree on one value, got {sorted(found)}")
    return found.pop() if found else 2
