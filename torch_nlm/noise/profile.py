"""What a noise model found in one image."""

import json
from dataclasses import dataclass, field, fields, replace
from typing import Any

from ..core.text import html_table

KINDS = ("gaussian", "poisson-gaussian", "correlated", "poisson-gaussian+correlated", "rician")


@dataclass(frozen=True)
class NoiseProfile:
    """The noise of one image. Levels are in the input's units, with one for each channel.

    A profile can be given back as `noise`. Its `details` are then used if it has any, and otherwise
    the other fields are.

    Attributes:
        kind: ``"gaussian"``, ``"poisson-gaussian"``, ``"correlated"``,
            ``"poisson-gaussian+correlated"`` or ``"rician"``.
        sigma: The noise's standard deviation, as a root mean square over the image. For Rician
            noise, that of the real and imaginary parts.
        gain, offset: For signal-dependent noise, whose variance is ``gain * signal + offset``.
            The offset is the read noise's variance, less the gain times any black level.
        scales: For correlated noise, at full and at half resolution, the white noise of equal
            power in each decorrelated channel, brightness first. With a gain they are relative to
            the local standard deviation.
        clipped: Whether many pixels lie at black or at white.
        doubtful: Whether the image gave too little evidence to be sure of the level, or a sigma
            that is set by hand may well do over 1 dB better. Pass `sigma` if you know it.
        mismatch: From a fitted module, if the image's own noise is clearly not the fit's: its sigma
            over the fit's. The profile is then doubtful too. Otherwise None.
        details: All that `analyze` measured, as plain numbers and lists: the noise level function,
            the spectra, the map and so on. They are dropped if `kind`, `sigma`, `gain`, `offset` or
            `scales` is changed, since they no longer describe that noise.

    Examples:
        >>> import torch, torch_nlm
        >>> torch_nlm.Denoise("fast").analyze(torch.randn(96, 96)).noise[0].kind
        'gaussian'
    """

    kind: str
    sigma: tuple[float, ...]
    gain: tuple[float, ...] | None = None
    offset: tuple[float, ...] | None = None
    scales: tuple[tuple[float, ...], ...] | None = None
    clipped: bool = False
    doubtful: bool = False
    mismatch: float | None = None
    details: dict[str, Any] | None = field(default=None, repr=False, hash=False)

    def __post_init__(self) -> None:
        if self.details is not None and self.details.get("describes") != self._levels_as_text():
            object.__setattr__(self, "details", None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if details := self.__dict__.pop("_description", None):  # Version 0.2.0 pickled them so.
            self.__dict__["details"] = self._with_details(details).details

    def __str__(self) -> str:
        has_map = self.details is not None and self.details["log_map"] != [[0.0]]
        remarks = ["uneven"] * has_map + ["clipped"] * self.clipped + ["doubtful"] * self.doubtful
        if self.mismatch is not None:
            remarks.append(f"{self.mismatch:.2g} times the fit's")
        gain = [] if self.gain is None else [f"gain {_in_short(self.gain)}"]
        return ", ".join([self.kind, f"sigma {_in_short(self.sigma)}", *gain, *remarks])

    def _repr_html_(self) -> str:
        levels = {"sigma": self.sigma, "gain": self.gain, "offset": self.offset}
        rows = [(name, _in_short(values)) for name, values in levels.items() if values]
        rows += [(name, "yes" if getattr(self, name) else "no") for name in ("clipped", "doubtful")]
        if self.mismatch is not None:
            rows.append(("sigma over the fit's", f"{self.mismatch:.2g}"))
        return html_table(["noise", self.kind], rows)

    def summary(self) -> dict[str, Any]:
        """Return every field but `details`, as the command's report holds them."""
        return {each.name: getattr(self, each.name) for each in fields(self)[:-1]}

    def _with_details(self, details: dict[str, Any]) -> "NoiseProfile":
        return replace(self, details=details | {"describes": self._levels_as_text()})

    def _levels_as_text(self) -> str:
        levels = self.kind, self.sigma, self.gain, self.offset, self.scales
        return json.dumps(levels, default=repr)


def _in_short(levels: tuple[float, ...]) -> str:
    """Give one number if all channels share it, and the range of many channels."""
    texts = [f"{level:.3g}" for level in levels]
    if len(set(texts)) == 1:
        return texts[0]
    return " / ".join(texts) if len(texts) <= 4 else f"{min(levels):.3g} to {max(levels):.3g}"
