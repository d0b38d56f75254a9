"""A `NoiseProfile` that is given back as the noise model, so that nothing is measured."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..core import checks
from ..core.batch import ImageBatch
from ..core.dct import dct_matrix
from . import spectrum
from .estimate import NoiseEstimate, white_noise
from .level_function import linear_nlf
from .models import NAMED, NoiseModel
from .profile import KINDS, NoiseProfile

# These fields of a `NoiseEstimate` are in a profile's details. The first group has no units.
_UNITLESS = ("bias", "skew", "cut_off", "axes", "power", "spacing", "error")
_HELD = ("brightness", "variance", *_UNITLESS)
# A profile has those of these that were measured.
_TUNING = ("in_depth", "sigma_factor", "doubt")


@dataclass(frozen=True)
class Described(NoiseModel):
    """Takes the noise from the profile's details if it has any, and otherwise from its other
    fields."""

    profile: NoiseProfile

    def __post_init__(self) -> None:
        _check(self.profile)

    @property
    def is_rician(self) -> bool:  # type: ignore[override]
        return self.profile.kind == "rician"

    @property
    def stabilises(self) -> bool:  # type: ignore[override]
        details = self.profile.details
        return self.is_rician if details is None else details["stabilises"]

    @property
    def allows_for_grain(self) -> bool:  # type: ignore[override]
        details = self.profile.details
        return details is not None and details["allows_for_grain"]

    def settings(self) -> dict[str, object]:
        details = self.profile.details
        measured = details and {key: each for key, each in details.items() if key != "describes"}
        return {"model": repr((self.profile.summary(), measured))}

    def white_sigma(self, batch: ImageBatch) -> Tensor | None:
        profile, channels = self.profile, batch.image.shape[1]
        is_plain = profile.kind == "gaussian" and profile.details is None
        if batch.sigma is None and is_plain and len(profile.sigma) in (1, channels):
            return _in_units(profile.sigma, batch, 1)
        return super().white_sigma(batch)

    def estimate(self, batch: ImageBatch) -> NoiseEstimate | None:
        if batch.sigma is not None:
            return NAMED["rician"].estimate(batch) if self.is_rician else None
        channels, described = batch.image.shape[1], len(self.profile.sigma)
        if described not in (1, channels):
            raise ValueError(f"noise describes {described} channels, but x has {channels}")
        details = self.profile.details if described == channels else None
        noise = self._from_fields(batch) if details is None else _from_details(batch, details)
        if self.is_rician:
            sigma = _in_units(self.profile.sigma, batch, 1)
            return replace(noise, rician_sigma=sigma[..., None, None, None])
        return noise

    def _from_fields(self, batch: ImageBatch) -> NoiseEstimate:
        profile, sigma = self.profile, _in_units(self.profile.sigma, batch, 1)
        is_relative = profile.gain is not None or self.is_rician
        noise = white_noise(batch, sigma.sign() if is_relative else sigma)
        if profile.gain is not None and profile.offset is not None and not self.is_rician:
            gain, offset = _in_units(profile.gain, batch, 1), _in_units(profile.offset, batch, 2)
            line = linear_nlf(batch.image.detach(), gain.clamp_min(0), offset)
            noise = noise.with_nlf(line, gain=gain, offset=offset)
        if profile.scales is None:
            return noise
        fine, coarse = (_in_units(each, batch, int(not is_relative)) for each in profile.scales)
        if not is_relative:
            typical = noise.variance.mean((1, 2)).sqrt()[:, None]
            fine, coarse = fine / typical, coarse / typical
        # The axes aren't among the fields. Cosines are close to them: brightness comes first, then
        # colour.
        axes = dct_matrix(sigma.shape[1], sigma).expand_as(noise.axes)
        return replace(noise, axes=axes, power=spectrum.through(fine.square(), coarse.square()))


def details_of(batch: ImageBatch, noise: NoiseEstimate, model: NoiseModel) -> list[dict[str, Any]]:
    """Return all that was measured of each image, as plain numbers. Pickles hold these keys."""
    fields = vars(noise.for_any_scene())
    rows = {name: fields[name].tolist() for name in (*_HELD, *_TUNING) if fields[name] is not None}
    rows["log_map"] = [each.tolist() if each.any() else [[0.0]] for each in noise.log_map.cpu()]
    # Rician noise is described as it is once it has been stabilised, which leaves no unit.
    units = (
        batch.unit.flatten().tolist() if noise.rician_sigma is None else [None] * len(batch.unit)
    )
    common = {"size": tuple(batch.image.shape[2:]), "stabilises": model.stabilises}
    common["allows_for_grain"] = model.allows_for_grain
    return [
        {**common, "unit": unit, **{name: rows[name][i] for name in rows}}
        for i, unit in enumerate(units)
    ]


def estimate_of(profile: NoiseProfile) -> NoiseEstimate | None:
    """Return what a profile's details hold, in the input's units, or None if it has none."""
    if (details := profile.details) is None:
        return None
    image = torch.zeros((), dtype=torch.float64).expand(1, 1, *details["size"])
    return _from_details(ImageBatch.of(image, None), details)


def _from_details(batch: ImageBatch, details: dict[str, Any]) -> NoiseEstimate:
    image = batch.image

    def tensor(name: str) -> Tensor:
        one = torch.tensor(details[name], dtype=image.dtype).to(image.device, non_blocking=True)
        return one.expand(len(image), *one.shape).contiguous()

    factor = 1 if details["unit"] is None else details["unit"] / batch.unit.view(-1, 1, 1)
    has_map = not batch.may_be_tile and tuple(image.shape[2:]) == tuple(details["size"])
    return NoiseEstimate(
        brightness=tensor("brightness") * factor,
        variance=tensor("variance") * factor**2,
        log_map=tensor("log_map") if has_map else image.new_zeros(len(image), 1, 1),
        **{name: tensor(name) for name in (*_UNITLESS, *_TUNING) if name in details},
    )


def _in_units(numbers: tuple[float, ...], batch: ImageBatch, power: int) -> Tensor:
    """Convert one number, or one for each channel, to (B, C).

    Its unit is the input's to this power.
    """
    image = batch.image
    given = torch.tensor(numbers, dtype=image.dtype).to(image.device, non_blocking=True)
    return (given / batch.unit.view(-1, 1) ** power).expand(image.shape[:2])


def _check(profile: NoiseProfile) -> None:
    checks.choice("the profile's kind", profile.kind, KINDS)
    has_line = profile.gain is not None and profile.offset is not None
    if has_line != ("poisson" in profile.kind) and profile.kind != "rician":
        raise ValueError(f"a profile has gain and offset only if it is Poisson, got {profile!r}")
    if "correlated" in profile.kind and (profile.scales is None or len(profile.scales) != 2):
        raise ValueError(
            f"a correlated profile must have scales at two resolutions, got {profile!r}"
        )
    if not isinstance(profile.sigma, (tuple, list)):
        raise ValueError(f"a profile must have a number for each channel, got {profile!r}")
    levels = [profile.sigma, *(profile.scales or ())]
    for row in [*levels, *([profile.gain, profile.offset] if has_line else [])]:
        if not isinstance(row, (tuple, list)) or len(row) != len(profile.sigma) or not row:
            raise ValueError(f"a profile must have a number for each channel, got {profile!r}")
        if not all(map(math.isfinite, row)):
            raise ValueError(f"a profile's numbers must be finite, got {profile!r}")
    if min(map(min, levels)) < 0:
        raise ValueError(f"a profile's sigma and scales can't be negative, got {profile!r}")
