"""The stored format of a fit: its header, its checks, and the migration from format 1.

docs/fitting.md lists the keys. They name what was measured, not the step that uses it.
"""

import hashlib
import math
from collections.abc import Mapping
from typing import Any, TypeGuard

import torch
from torch import Tensor

from ..core.choices import QUALITIES, Quality
from ..core.inputs import working_type

# Raise this whenever a fit gains anything that an earlier release would not apply.
VERSION = 2
# This index among the qualities stands for `WithNoise`.
_NO_QUALITY = -1

# Format 1 was keyed by step and field. What these tables omit is derived from the rest.
_CALIBRATION_IN_1 = {
    "holes.value": "nodata_values",
    "holes.is_hole": "is_nodata",
    "toning.ends": "value_range",
    "clipping.value": "clip_values",
    "clipping.gap": "clip_gaps",
    "clipping.share": "clip_weights",
    "clipping.factor": "clip_sigma_factors",
    "magnitude.table": "rician_table",
    "sigma.sigma": "white_sigma",
    "sigma.sure_trust": "sure_trust",
    "sigma.repeats": "repeats",
    "sigma.unit": "module_unit",
    "stabilising.bias_knots": "inverse_bias_knots",
    "stabilising.bias": "inverse_bias",
    "grain.kept": "grain_weight",
    "thinning.spacing": "decimation",
    "projecting.mean": "subspace_mean",
    "projecting.sigma": "subspace_sigma",
    "projecting.axes": "subspace_axes",
    "projecting.share": "subspace_weight",
    "projecting.missed": "subspace_correction",
}
_FILTER_IN_1 = {
    "separating.alone": "separation",
    "slices.shares": "slicing",
    "rotation.axes": "channel_axes",
    "quality.basis": "basis",
    "quality.class_shares": "class_fractions",
    **{f"quality.{name}": name for name in QUALITIES},
}


def with_header(
    tensors: Mapping[str, Tensor], quality: Quality | None, dims: int, data_range: float
) -> dict[str, Tensor]:
    """Add the header, which holds the format's version, the settings and a digest of the layout."""
    header = {
        "version": VERSION,
        "quality": _NO_QUALITY if quality is None else QUALITIES.index(quality),
        "spatial_dims": dims,
        "bits": round(math.log2(data_range + 1)),
        "layout": 0,
    }
    numbers = {f"header.{name}": torch.tensor(n, device="cpu") for name, n in header.items()}
    whole = {**tensors, **numbers}
    return whole | {"header.layout": torch.tensor(_fingerprint(whole), device="cpu")}


def read_header(tensors: Mapping[str, Tensor]) -> tuple[Quality | None, int, float]:
    """Return the quality, the number of spatial axes and the range of the samples' type."""
    quality, dims, bits = (int(tensors[f"header.{n}"]) for n in ("quality", "spatial_dims", "bits"))
    return None if quality == _NO_QUALITY else QUALITIES[quality], dims, 2.0**bits - 1


def migrate(tensors: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
    """Return a fit in the current format. One that is in it already is returned itself."""
    if int(tensors["header.version"]) == VERSION:
        return tensors
    renamed = {new: tensor for old, tensor in tensors.items() if (new := _key_from_1(old))}
    current = with_header(renamed, *read_header(tensors))
    return {name: tensor.to(tensors["unit"].device) for name, tensor in current.items()}


def _key_from_1(key: str) -> str | None:
    if not key.startswith("record."):
        return key
    *branches, step, field = key.replace("projecting_magnitudes", "projecting").split(".")[1:]
    if step == "noise":
        return None if field == "has_outliers" else f"noise.{field}"
    if (name := _CALIBRATION_IN_1.get(f"{step}.{field}")) and not branches:
        return f"calibration.{name}"
    if (name := _FILTER_IN_1.get(f"{step}.{field}")) is None:
        return None
    scale = branches.pop(0) if branches[:1] in (["coarse"], ["components"]) else "fine"
    channels = ["separate" if "alone" in branches else "joint"] if step != "separating" else []
    slicing = [each for each in branches if each not in ("alone", "together")]
    return ".".join(["filter", scale, *channels, *slicing, name])


def check(entries: Mapping[str, Any]) -> None:
    """Raise a ValueError if the entries are damaged, or are of a newer format."""
    version, layout = entries.get("header.version"), entries.get("header.layout")
    if not _is_number(version):
        raise _damaged("it has no format version")
    if int(version) > VERSION:
        raise ValueError(
            f"the fit has format version {int(version)}, which is newer than the {VERSION} that "
            "this torch-nlm reads; upgrade torch-nlm, or fit again"
        )
    for name, tensor in entries.items():
        if not isinstance(tensor, Tensor):
            raise _damaged(f"{name} is a {type(tensor).__name__}, not a tensor")
        if tensor.is_floating_point() and tensor.dtype != working_type(tensor.dtype):
            raise ValueError(
                f"the fit's {name} was rounded to {tensor.dtype}, which is too coarse for it. Save "
                "model.half().state_dict(), which leaves a fit as it is; or drop the keys under "
                "'fitted.' from this checkpoint, load it, and fit again"
            )
        if not tensor.isfinite().all():
            raise _damaged(f"{name} holds NaN or infinity")
        if name.endswith(("unit", "variance", "sigma", "power")) and tensor.min() < 0:
            raise _damaged(f"{name} is negative")
    if not _is_number(layout) or int(layout) != _fingerprint(entries):
        raise _damaged("its tensors aren't those that were saved, or have other shapes")


def _is_number(value: Any) -> TypeGuard[Tensor]:
    return isinstance(value, Tensor) and value.numel() == 1 and bool(value.isfinite())


def _damaged(why: str) -> ValueError:
    return ValueError(f"the fit is damaged: {why}")


def _fingerprint(tensors: Mapping[str, Tensor]) -> int:
    """Digest the names, the shapes and the settings. The values may be cast or averaged."""
    shapes = sorted((name, tuple(tensor.shape)) for name, tensor in tensors.items())
    settings = [
        name for name, _ in shapes if name.startswith("header.") and name != "header.layout"
    ]
    text = repr((shapes, [tensors[name].tolist() for name in settings]))
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:3], "big")
