"""Checking a result against its input, and putting back the signal that the filter removed.

A feature that stands far out from its surroundings is real, whatever the noise is. So is the mean
of a large region. Both are tested on a pyramid, from its coarsest level down, against the spread
that the data itself has nearby at that scale. The tests need no noise model.

The constants were chosen on training pictures and simulated scenes, for the most signal at under
one false speck in a million pixels. benchmarks/quantities.py measures both.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..core.batch import ImageBatch
from ..core.ramps import Ramp
from ..core.sliding import binomial_blur, box_count, box_sum
from ..core.tiling import Halo, tiled_over
from ..noise.level_function import Knots, NoiseLevelFunction, variance_at
from ..sizes import cube, radii
from .pyramid import (
    RESIZING_REACH,
    half_size,
    larger,
    smaller,
)

# These go by the number of spatial axes. They are the number of halvings, and the side of the
# window in which each level's spread is measured. The kernels have the same window for pictures.
_OCTAVES, _WINDOW = {2: 4, 3: 3}, {2: 11, 3: 5}
# White noise of unit variance has these variances in the levels from the first on: in the level's
# own band, and in the level once it is blurred.
_IN_BAND = {2: (0.0694, 0.0133, 0.00313), 3: (0.0262, 0.00232)}
_IN_BLURRED = {2: (0.0269, 0.00633, 0.00157), 3: (0.00443, 0.000512)}
# A band's measured variance is divided by this, so that chance seldom makes white noise look
# correlated. The variance of the nearest few pixels, which is even less sure, has a factor too.
_BY_CHANCE, _NEAREST = 1.3, 0.8
# Correlated noise is stronger still at frequencies below the band, and has longer tails. So its
# excess over white noise counts this many times. That saves 0.03 dB on cameras and 0.07 on phones.
_EXCESS = 2.5
# These limits are in standard deviations. A coarser level has fewer places where noise can pass
# them, so they fall by `_PER_OCTAVE` from each level to the next.
_STANDS_OUT, _PER_OCTAVE = Ramp(4.4, 5.2), 0.55
# A filter keeps little of pure noise, so what it kept of a feature counts several times.
_KEPT_WEIGHT = 2.5
# A feature has lost too little to be worth the noise as what was kept of it, minus a multiple of
# what is missing, passes these limits.
_WELL_KEPT, _PER_MISSING = Ramp(1.5, 4.0), 6.0
# It counts only as it exceeds the mean size of the scene's detail by these factors, because the
# filter keeps edges and textures well without help. A change from a background needs less.
_ISOLATED, _ISOLATED_CHANGE = Ramp(3.0, 5.0), Ramp(2.3, 3.8)
# A feature's pixel lends this much weight to each of its neighbours, and to the next finer level.
_WIDENING, _INHERITED = 0.35, 1.5
# Halving and enlarging blur what is put back, so this much of its finest detail is added again.
_SHARPENING = 1.0
# The next finer level gives a feature its shape. It may change it by this many times its height.
# In a picture the limit is also this many times the detail that the filter kept at that level, so
# that a smooth feature doesn't become mottled.
_RESHAPING, _BY_KEPT_DETAIL = 2.0, 6.0
# A filter shifts the mean of skewed noise, such as that of a few photons. Its coarsest part is put
# back as the skew passes the first limits. No broad area is put back where the noise is so many
# times as strong as white noise would be, since that would cost a phone's picture 0.2 dB.
_SKEWED, _CORRELATED = Ramp(0.25, 0.5), Ramp(2.0, 4.0)
# Under half a photon the filter's own bias looks like such noise, so the light is put back anyway.
_VERY_SKEWED, _SHARPENING_OF_LIGHT = Ramp(1.3, 2.0), 0.4
# From this many channels on, a single pixel can stand out by its spectrum. No channel may add more
# than `_LOUDEST` variances to that test, so an impulse doesn't pass it.
_MANY_CHANNELS, _ONE_PIXEL, _LOUDEST = 8, Ramp(4.8, 6.2), 12.0
# More channels than this would make a test finer than the noise's level is known.
_MOST_FREEDOM = 32
_CHANNELS_IN_RUN = 8
# Less is put back where the surroundings have over this many times a pixel's own variance.
_LOUDER = 16.0
_TINY = 1e-18

# Pointwise functions get the planes of a level as a list. csrc/common/consistency.h has the same.
_Planes = list[Tensor]
# A level of the pyramid holds the local means of these. The last two are powers of the first.
_REMOVED, _SCENE, _SQUARE, _CUBE = range(4)
# Each level hands these to the next finer one: the signal found so far, the noise's variance, the
# weight of its features, and the scene of the level above it. Its own first two moments follow.
_FOUND, _VARIANCE, _WEIGHT, _BACKGROUND, _REMOVED_ABOVE, _SCENE_ABOVE = range(6)


class _Judging(NamedTuple):
    """The settings for judging one level, under the names that the kernel has for them."""

    has_contrast: bool
    is_first: bool
    has_many_channels: bool
    per_band: float
    in_blurred: float
    isolated: Ramp
    stands_out: Ramp


def halo(dims: int) -> Halo:
    """Return how far `checked` looks."""
    period = 2 ** _OCTAVES[dims]
    reach = RESIZING_REACH * (period - 1) + (_WINDOW[dims] // 2 + 2) * period // 2
    return Halo(reach, period, faint=period // 2)


def checked(
    batch: ImageBatch,
    output: Tensor,
    nlf: NoiseLevelFunction | None = None,
    background: Tensor | None = None,
) -> Tensor:
    """Return `output` with the light and the features of the batch. It may be overwritten.

    Args:
        batch: The noisy images. Where it has a sigma of zero, nothing is changed.
        output: Their denoised estimate.
        nlf: If the noise depends on brightness, this keeps the noise of a lamp from spilling into
            the dark beside it.
        background: For a video, what earlier frames showed. Features then stand out from that.
    """

    def on_tile(tile: ImageBatch) -> Tensor:
        denoised = tile.local(output)
        change = None if background is None else denoised - tile.local(background)
        found = _lost_signal(tile, denoised, change, with_variance=nlf is not None)
        if nlf is None:
            return _added(denoised, found[0], 1.0 if tile.sigma is None else tile.sigma)
        own_nlf = NoiseLevelFunction(*map(tile.local_images, nlf))
        return _added_without_spilling(denoised, found[0], found[1], own_nlf.knots())

    reach, period, _ = halo(batch.dims)
    with ops.profiled_as("check"):
        return tiled_over(output, on_tile, batch, radii(cube(2 * reach + 1, batch.dims)), period)


@ops.pointwise
def _added(denoised: Tensor, found: Tensor, sigma: Tensor | float) -> Tensor:
    return denoised + found * (sigma > 0)


@ops.pointwise
def _added_without_spilling(denoised: Tensor, found: Tensor, around: Tensor, nlf: Knots) -> Tensor:
    weight = (_LOUDER * variance_at(nlf, denoised) / around).clamp_max(1).sqrt()
    return denoised + found * torch.where(ops.greatest(nlf[1]) > ops.least(nlf[1]), weight, 1)


def _lost_signal(
    batch: ImageBatch, denoised: Tensor, change: Tensor | None, *, with_variance: bool
) -> tuple[Tensor, ...]:
    """Return the part of what was removed that is signal, and perhaps the variance around it.

    Features are sought in `change` if there is one, and otherwise in `denoised`.
    """
    dims, has_many_channels = batch.dims, denoised.shape[1] >= _MANY_CHANNELS
    levels = [_first_level(batch, denoised, denoised if change is None else change)]
    for _ in range(_OCTAVES[dims] - 1):
        levels.append(_smaller(levels[-1], dims))

    state = _first_state(ops.rows(levels[-1], 0))
    for octave in reversed(range(len(levels) - 1)):
        level, coarser = levels[octave : octave + 2]
        state = _finer_state(level, coarser, state, octave, dims, change is not None)
    if has_many_channels:
        return _with_spectra(batch, denoised, state[:3], with_variance)
    return tuple(_larger(state[: 1 + with_variance], denoised, dims))


def _smaller(planes: Tensor, dims: int) -> Tensor:
    resized = smaller(planes.flatten(0, 1), dims)
    return resized.unflatten(0, planes.shape[:2])


def _larger(planes: Tensor, like: Tensor, dims: int) -> Tensor:
    resized = larger(planes.flatten(0, 1), like, dims)
    return resized.unflatten(0, planes.shape[:2])


def _weights(batch: ImageBatch) -> Tensor | float:
    return 1.0 if batch.valid is None else batch.valid


def _first_level(batch: ImageBatch, denoised: Tensor, scene: Tensor) -> Tensor:
    """Return the (4, B, C, D, H, W) moments at half the resolution."""
    if batch.dims == 2:
        planes = {"noisy": batch.image, "denoised": denoised, "scene": scene, "valid": batch.valid}
        if (
            fused := ops.run_fused("halve_moments", **planes, half_size=half_size(scene))
        ) is not None:
            return fused
    return _smaller(_moments(batch.image, denoised, scene, _weights(batch)), batch.dims)


@ops.pointwise
def _removed(noisy: Tensor, denoised: Tensor, valid: Tensor | float) -> Tensor:
    return (noisy - denoised) * valid


@ops.pointwise
def _moments(noisy: Tensor, denoised: Tensor, scene: Tensor, valid: Tensor | float) -> Tensor:
    removed = _removed(noisy, denoised, valid)
    return ops.stacked([removed, scene, removed.square(), removed.square() * removed], 0)


@ops.pointwise
def _first_state(level: _Planes) -> Tensor:
    """The coarsest level has no features, and its weight, from 0 to 2, is for its light."""
    power = level[_SQUARE] + _TINY
    skew = (level[_CUBE] / power).abs() / power.sqrt()
    return ops.stacked(
        [0 * power, 0 * power, _SKEWED.at(skew) + _VERY_SKEWED.at(skew), level[_SCENE]], 0
    )


def _finer_state(
    level: Tensor, coarser: Tensor, state: Tensor, octave: int, dims: int, is_change: bool
) -> Tensor:
    """Put back what stands out at one level, given the moments and the state of the one above."""
    channels, lowered = level.shape[2], _PER_OCTAVE * octave
    how = _Judging(
        has_contrast=octave > 0 and channels < _MANY_CHANNELS,
        is_first=octave == _OCTAVES[dims] - 2,
        has_many_channels=channels >= _MANY_CHANNELS,
        per_band=math.pi / 2 / _IN_BAND[dims][octave] / _BY_CHANCE,
        in_blurred=_IN_BLURRED[dims][octave],
        isolated=_ISOLATED_CHANGE if is_change else _ISOLATED,
        stands_out=Ramp(_STANDS_OUT.low - lowered, _STANDS_OUT.high - lowered),
    )
    pooled = _for_cube_root(how.stands_out, channels)
    if (
        dims == 2
        and (fused := _in_kernels(level, coarser, state, how, pooled, is_change)) is not None
    ):
        return fused

    own, window = ops.rows(level, 0), cube(_WINDOW[dims], dims)
    above = ops.rows(_larger(torch.cat([state, coarser[:2]]), level[0], dims), 0)
    details = _details(own, above)
    blurred = binomial_blur(details.flatten(0, 1), dims).view(details.shape)
    sizes = _sizes(own, above, ops.rows(blurred, 0), how.has_contrast)
    sums = ops.rows(box_sum(sizes.flatten(0, 1), window).view(sizes.shape), 0)
    count = box_count(level[0], window)
    gate, power, variance, broad = _judged(
        own, above, ops.rows(blurred, 0), sums, count, tuple(how)
    )
    if channels > 1:
        gate = gate.maximum(_pooled_gate(power.mean(1, keepdim=True), pooled))
    around, flags = box_sum(gate, cube(3, dims)), (how.is_first, how.has_many_channels, is_change)
    return _restored(own, above, blurred[0], gate, around, variance, broad, *flags)


def _in_kernels(
    level: Tensor, coarser: Tensor, state: Tensor, how: _Judging, pooled: Ramp, is_change: bool
) -> Tensor | None:
    planes = {"level": level, "coarser": coarser, "state": state}
    verdicts = ops.run_fused(
        "judge_level",
        **planes,
        **how._asdict(),
        excess=_EXCESS,
        sharpening=_SHARPENING_OF_LIGHT,
        nearest=_NEAREST,
        kept_weight=_KEPT_WEIGHT,
        well_kept=_WELL_KEPT,
        per_missing=_PER_MISSING,
        correlated=_CORRELATED,
    )
    if verdicts is None:
        return None
    return ops.run_fused(
        "restore_level",
        **planes,
        verdicts=verdicts,
        is_first=how.is_first,
        has_many_channels=how.has_many_channels,
        is_change=is_change,
        pooled=pooled,
        widening=_WIDENING,
        inherited=_INHERITED,
        sharpening=_SHARPENING,
        reshaping=_RESHAPING,
        by_kept_detail=_BY_KEPT_DETAIL,
    )


@ops.pointwise
def _details(level: _Planes, above: _Planes) -> Tensor:
    """Stack what is still missing of the removed part, and the scene's two finest octaves."""
    return ops.stacked([level[_REMOVED] - above[_FOUND], level[_SCENE] - above[_BACKGROUND]], 0)


@ops.pointwise
def _sizes(level: _Planes, above: _Planes, blurred: _Planes, has_contrast: bool) -> Tensor:
    missing, kept = blurred
    sizes = [(level[_REMOVED] - above[_REMOVED_ABOVE]).abs(), level[_SQUARE], kept.abs()]
    return ops.stacked(sizes + [missing * kept, kept.square()] * has_contrast, 0)


@ops.pointwise
def _judged(
    level: _Planes, above: _Planes, blurred: _Planes, sums: _Planes, count: Tensor, settings: Any
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Judge each pixel of a level against the window around it.

    Returns:
        A weight from 0 to 1 for what stands out; its squared size in standard deviations; the
        variance of the white noise that would be as strong at this scale; and the signal that is
        missing over a broad area.
    """
    how = _Judging(*settings)
    band, power, clutter, *for_contrast = (each / count for each in sums)
    with_excess = power + _EXCESS * (how.per_band * band.square() - power)
    variance = ops.greatest([with_excess, power, above[_VARIANCE]]) + _TINY
    # A few loud pixels, such as single photons, are measured against their own size.
    nearest = _NEAREST * (level[_SQUARE] - level[_REMOVED].square()) / (power + _TINY)
    in_blurred = variance * how.in_blurred
    missing, kept = (each / (in_blurred * nearest.clamp_min(1)).sqrt() for each in blurred)
    is_isolated = Ramp(*how.isolated).at(blurred[1].abs() / (clutter + _TINY))
    is_well_kept = _WELL_KEPT.at(kept.abs() - _PER_MISSING * missing.abs())
    whole = missing + _KEPT_WEIGHT * is_isolated * (1 - is_well_kept) * kept
    gate = Ramp(*how.stands_out).at(missing.abs().maximum(whole.abs()))

    broad = 0 * power
    if how.has_contrast:  # A filter lowers the contrast of faint regions, which moves their light.
        overlap, energy = for_contrast
        broad = (overlap / (energy + in_blurred)).clamp(-1, 1) * blurred[1]
    is_correlated = _CORRELATED.at(variance / (power + _TINY))
    if how.is_first:
        sharpened = level[_REMOVED] + _SHARPENING_OF_LIGHT * (level[_REMOVED] - blurred[0])
        broad = broad.lerp(sharpened, above[_WEIGHT].clamp_max(1))
        is_correlated = is_correlated * (2 - above[_WEIGHT]).clamp_max(1)
    broad = broad * (1 - is_correlated)
    # The clutter of many channels would add up, so only what is missing is pooled over those.
    return gate, (missing if how.has_many_channels else whole).square(), variance, broad


def _for_cube_root(limits: Ramp, channels: int) -> Ramp:
    """Convert limits in standard deviations to limits for the cube root of a mean square.

    That root is nearly normal (Wilson and Hilferty, 1931). A few channels often share their noise,
    so they count as half as many.
    """
    freedom = min(channels, _MOST_FREEDOM) if channels >= _MANY_CHANNELS else channels / 2
    variance = 2 / 9 / freedom
    return Ramp(*(1 - variance + each * math.sqrt(variance) for each in limits))


@ops.pointwise
def _pooled_gate(mean_square: Tensor, limits: tuple[float, float]) -> Tensor:
    return Ramp(*limits).at(((mean_square + _TINY).log() / 3).exp())


@ops.pointwise
def _restored(
    level: _Planes,
    above: _Planes,
    blurred_missing: Tensor,
    gate: Tensor,
    around: Tensor,
    variance: Tensor,
    broad: Tensor,
    is_first: bool,
    has_many_channels: bool,
    is_change: bool,
) -> Tensor:
    found, missing = above[_FOUND], level[_REMOVED] - above[_FOUND]
    inherited = 0 * found if is_first else above[_WEIGHT]
    weight, most = (gate + _WIDENING * (around - gate)).clamp_max(1), _RESHAPING * found.abs()
    if has_many_channels:  # Their features get their shape at the full resolution.
        handed_on = weight.maximum(inherited)
    else:
        handed_on, inherited = weight, (_INHERITED * inherited).clamp_max(1)
        missing = missing + _SHARPENING * (missing - blurred_missing)
        if not is_change:
            most = most.minimum(_BY_KEPT_DETAIL * (level[_SCENE] - above[_SCENE_ABOVE]).abs())
    found = found + broad.lerp(missing.clamp(-most, most), inherited).lerp(missing, weight)
    return ops.stacked([found, variance, handed_on, above[_SCENE_ABOVE]], 0)


def _with_spectra(
    batch: ImageBatch, denoised: Tensor, state: Tensor, with_variance: bool
) -> tuple[Tensor, ...]:
    """Go on to the full resolution, which many channels can tell from noise together.

    A feature keeps the spectrum that it has in the coarser levels, and only its height is taken
    from each pixel. The channels go in runs, whose temporaries stay in a CPU's cache.
    """
    channels, runs = denoised.shape[1], []
    length = _CHANNELS_IN_RUN if denoised.is_cpu else channels
    parts = batch.image.split(length, 1), denoised.split(length, 1), state.split(length, 2)
    sums: Any = 0
    for noisy, own, its_state in zip(*parts, strict=True):
        removed = _removed(noisy, own, _weights(batch))
        runs.append((removed, *_larger(its_state, own, batch.dims)))
        sums = sums + _spectral_terms(*runs[-1][:3]).sum(2, keepdim=True)
    power, overlap, energy = sums / channels
    stands_out = _pooled_gate(power, _for_cube_root(_ONE_PIXEL, channels))
    found = [
        _reshaped(removed, own, weight, overlap, energy, stands_out)
        for removed, own, _, weight in runs
    ]
    planes = [found, [run[2] for run in runs]][: 1 + with_variance]
    return tuple(torch.cat(each, 1) for each in planes)


@ops.pointwise
def _spectral_terms(removed: Tensor, found: Tensor, variance: Tensor) -> Tensor:
    terms = [removed.square(), found * (removed - found), found.square()]
    power, *others = (each / variance for each in terms)
    return ops.stacked([power.clamp_max(_LOUDEST), *others], 0)


@ops.pointwise
def _reshaped(
    removed: Tensor, found: Tensor, weight: Tensor, overlap: Tensor, energy: Tensor, gate: Tensor
) -> Tensor:
    change = (overlap / (energy + _TINY)).clamp(-_RESHAPING, _RESHAPING)
    return (found * (1 + (_INHERITED * weight).clamp_max(1) * change)).lerp(removed, gate)
