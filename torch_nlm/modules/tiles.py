"""The size, the halos and the module for the tiles of an array that is larger than memory."""

import copy
import itertools
from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable

import torch
from torch import Tensor

from ..core import checks, tiling
from ..core.inputs import prepare, working_type
from ..core.tiling import TILE_VALUES, Halo, Span
from ..pipeline.base import Settings
from ..pipeline.pool import FEWEST_PIXELS, Pool
from ..pipeline.subspace import FEWEST_CHANNELS
from .base import Denoiser
from .fitted import FittedState

# An image of few channels is denoised whole up to this many values, and its tiles have no more.
MOST_VALUES = 2**24
# Only this many channels count toward that limit. With more, a tile would be nearly all halo, so it
# has up to this factor more values.
_COUNTED_CHANNELS, _MOST_RAISED = 8, 8
# Denoising in float32 takes this many bytes for each value that is being filtered at once, and for
# each further one, of few channels and of many. `benchmarks/chunks.py memory` measures them.
_BYTES_IN_TILE, _BYTES_BEYOND, _BYTES_IN_CUBE = 170, 30, 50
# The fit takes about this many megabytes, so a tile may always take as many.
_FIT_MEGABYTES = 256
# A halo grows to this fraction of a tile's side, if the filter reaches so far.
_WIDEST_HALO = 1 / 6
# A denoiser is taken to look this many pixels away if there is no telling.
_UNKNOWN_REACH = 24
_TRIAL_SIDE = 12


@runtime_checkable
class Fittable(Protocol):
    """What tiles need of a `Denoise` or a `WithNoise`."""

    spatial_dims: int
    _device: torch.device | None

    @property
    def _state(self) -> FittedState | None: ...

    def __call__(self, x: Tensor, sigma: float | None, *, mask: Tensor | None) -> Tensor: ...

    def _for_tile(self, corner: tuple[int, ...]) -> "Fittable": ...

    def _uneven_noise(self, pool: Pool) -> object: ...

    def _halos(self) -> list[Halo] | None: ...

    def _settings(self) -> Settings: ...


def checked_memory(megabytes: float | None) -> float | None:
    if megabytes is not None and checks.number("working_memory", megabytes) < 1:
        raise ValueError(f"working_memory must be at least 1 megabyte, got {megabytes}")
    return megabytes


def most_pixels(channels: int, dtype: torch.dtype, megabytes: float | None = None) -> float:
    """Return the most pixels in a tile, under a limit on the working memory or without one."""
    channels = max(channels, 1)
    if megabytes is None:
        raised = min(max(channels / _COUNTED_CHANNELS, 1), _MOST_RAISED)
        return MOST_VALUES * raised / words(dtype) / channels
    room = 1e6 * megabytes / words(dtype)
    in_tile = min(room / _BYTES_IN_TILE, TILE_VALUES["cpu"])
    beyond = _BYTES_BEYOND if channels < FEWEST_CHANNELS else _BYTES_IN_CUBE
    return (in_tile + (room - in_tile * _BYTES_IN_TILE) / beyond) / channels


def words(dtype: torch.dtype) -> int:
    """Return how many float32 numbers a value takes up while it is denoised."""
    return (dtype if dtype.is_complex else working_type(dtype)).itemsize // 4


def fitted(module: Any, pool: Pool, sigma: float | None) -> tuple[Any, float | None]:
    """Return a fitted copy if there is enough to fit on, and the sigma that it is still to get."""
    if pool.pixels() < FEWEST_PIXELS:
        return module, sigma
    return module._fit_for_tiles(pool, sigma), None


def placed(module: Any, outer: Sequence[slice]) -> Any:
    """Tell a fit that holds a map of the noise where in the image its input lies."""
    corner = tuple(span.start for span in outer[-2:])
    return module._for_tile(corner) if isinstance(module, Fittable) else module


def halos_of(module: Any, size: Sequence[int], pixels: float) -> list[Halo]:
    """Return the halo along each spatial axis, for tiles of about this many pixels."""
    halos = module._halos() if isinstance(module, Fittable) else None
    widest = int(_WIDEST_HALO * _side(size, pixels))
    return [each.bounded(widest) for each in halos or [Halo(_trial_reach(module))] * len(size)]


def cut(
    module: Any, size: Sequence[int], channels: int, dtype: torch.dtype, megabytes: float | None
) -> tuple[list[list[Span]], bool]:
    """Return the spans along each axis, and whether the memory could hold their whole halos."""
    pixels = most_pixels(channels, dtype, megabytes)
    halos = halos_of(module, size, pixels)
    if megabytes is None:
        return tiling.split(size, halos, pixels), True
    most = most_pixels(channels, dtype, max(megabytes, _FIT_MEGABYTES))
    for fraction in (0.8**step for step in itertools.count()):
        reaches = [int(fraction * halo.reach) for halo in halos]
        shorter = [
            Halo(reach, halo.period if fraction == 1 or halo.period <= reach else 1)
            for reach, halo in zip(reaches, halos, strict=True)
        ]
        spans = tiling.split(size, shorter, pixels, halos_in_core=1)
        if tiling.largest(spans) <= most or not any(reaches):
            break
    return spans, fraction == 1


def _side(size: Sequence[int], pixels: float) -> float:
    """Return the side of a tile of this many pixels, along the axes that it doesn't span."""
    shortest, *others = sorted(size)
    side = pixels ** (1 / len(size))
    return _side(others, pixels / shortest) if others and shortest < side else side


def _trial_reach(module: Denoiser) -> int:
    generator, dims = torch.Generator().manual_seed(0), module.spatial_dims
    batch = prepare(torch.rand((_TRIAL_SIDE,) * dims, generator=generator), dims)
    try:
        reach = copy.deepcopy(module).cpu()._fit(batch.with_sigma(batch.level("sigma", 0.3))).reach
    except (ValueError, RuntimeError):  # It takes another number of channels.
        reach = None
    return _UNKNOWN_REACH if reach is None else max(reach)
