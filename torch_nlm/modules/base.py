"""What every denoiser module has in common."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn

from ..core import checks
from ..core.bank import Ingredient
from ..core.call import Analysis, Method, one_sigma_per_image, reported
from ..core.checks import Level
from ..core.frame import Frame, five_axes
from ..core.plan import Plan
from ..core.recipe import Planner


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
        return self._method().denoise(x, sigma, mask)

    def analyze(
        self, x: Tensor, sigma: Level | None = None, *, mask: Tensor | None = None
    ) -> Analysis:
        """Denoise `x` as `forward` does, and report the choices made and the estimated error."""
        return self._method().analyze(x, sigma, mask)

    def _method(self) -> Method:
        return Method(self._plan, self.spatial_dims, self._needs_sigma(), self._estimate_sigma)

    def _plan(self, frame: Frame) -> Plan:
        """Make every choice that depends on the data."""
        raise NotImplementedError

    def _needs_sigma(self) -> bool:
        return True

    def _estimate_sigma(self, frame: Frame) -> Tensor:
        return one_sigma_per_image(frame)

    def _ingredient(self) -> Ingredient:
        """This module as a member of a bank."""
        return self._plan

    def _keep(self, name: str, value: Any) -> None:
        """Store an argument so that a tensor follows `.to()` and enters the state_dict."""
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            self.register_buffer(name, value)
        else:
            setattr(self, name, value)

    def _settings(self, *names: str, **defaults: Any) -> str:
        """For `extra_repr`: these attributes, and those that differ from their defaults."""
        shown = []
        for name in (*names, *defaults):
            value = getattr(self, name)
            if isinstance(value, Tensor):
                kind = "Parameter" if isinstance(value, nn.Parameter) else "Tensor"
                lone = value.numel() == 1 and not value.is_meta
                shown.append(
                    f"{name}={kind}({f'{value.item():g}' if lone else tuple(value.shape)})"
                )
            elif not isinstance(value, nn.Module) and (name in names or value != defaults[name]):
                shown.append(f"{name}={value!r}")
        return ", ".join(shown)


class Foreign:
    """Makes plans for any module that maps a batch of images to one of the same shape."""

    def __init__(self, module: nn.Module) -> None:
        self.module = module
        parameters = list(inspect.signature(module.forward).parameters.values())
        positional = [
            p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
        ]
        second = positional[1] if len(positional) > 1 else None
        self.takes_sigma = second is not None and (
            second.default is second.empty or "sigma" in second.name
        )

    def __call__(self, frame: Frame) -> Plan:
        return Plan(self.run, None)

    def run(self, frame: Frame) -> list[Tensor]:
        x = frame.batched(frame.image * frame.unit)
        weight = next((p for p in self.module.parameters() if p.is_floating_point()), x)
        x = x.to(weight.dtype)
        arguments = [reported(frame, frame.noise).to(x.dtype)] if self.takes_sigma else []
        # A random layer must draw the same numbers for the input and for the probe.
        devices = [x.device] if x.is_cuda else []
        with torch.random.fork_rng(devices):
            torch.default_generator.manual_seed(0)
            for device in devices:
                torch.cuda.default_generators[device.index].manual_seed(0)
            output = self.module(x, *arguments)
        if not isinstance(output, Tensor) or output.shape != x.shape:
            got = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
            raise ValueError(
                f"{type(self.module).__name__} must return shape {tuple(x.shape)}, got {got}"
            )
        return [five_axes(output, frame.dims).to(frame.image.dtype) / frame.unit]


def ingredient(module: nn.Module) -> Ingredient:
    """Any module as a member of a bank. A user's subclass runs through its own `forward`."""
    if isinstance(module, Denoiser) and getattr(type(module).forward, "__module__", "").startswith(
        "torch_nlm."
    ):
        return module._ingredient()
    return Foreign(module)


def plan_of(module: nn.Module, frame: Frame) -> Plan:
    item = ingredient(module)
    return item(frame) if callable(item) else Planner(frame).plan([item])


def common_dims(name: str, modules: list[nn.Module], given: int | None) -> int:
    """The number of spatial axes that `modules` and the argument agree on."""
    for module in modules:
        if not isinstance(module, nn.Module):
            raise TypeError(f"{name} must be nn.Modules, got {type(module).__name__}")
    found = {m.spatial_dims for m in modules if isinstance(m, Denoiser)} | (
        {given} if given is not None else set()
    )
    if len(found) > 1:
        raise ValueError(f"{name} and spatial_dims must agree on one value, got {sorted(found)}")
    return found.pop() if found else 2
