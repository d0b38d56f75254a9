"""Looking for signs of harm in what a denoiser removed from a picture.

No noise model is assumed. Each sign has a severity, which is one where a result starts to deserve
a look. The limits were chosen on training pictures with simulated noise of many kinds.
"""

from typing import Any, NamedTuple

import numpy as np

from ..core.display import Array
from ..modules.one_call import denoise

_BLOCK, _REGION = 8, 32
_SMALLEST = 2 * _BLOCK
# A change counts only as it reaches this fraction of the scene's contrast.
_VISIBLE = 0.005
# The edges may lose this fraction of their detail. Noise that the result still holds would look
# like that, so its finest grain and the removed noise count as detail too, with these weights.
_LOST, _GRAIN, _NOISE = 0.16, 0.3, 0.2
# The light of the whole picture, and that of a region, may move by these fractions, beyond this
# many standard errors.
_MOVED, _MOVED_IN_REGION, _ERRORS = 0.03, 0.12, 3.0
# A spot is lost if it stands this many standard deviations out of the removed part. Each pixel
# counts for at most the second number, so that a hot pixel is no spot.
_SPOT, _ONE_PIXEL = 8.0, 4.0
# A result with this fraction of its input's finest detail is denoised again, on a crop of this
# side. It is still noisy if that removes this fraction of the scene's contrast.
_KEPT_DETAIL, _CROP, _NOISY = 0.5, 72, 0.03
_TINY = 1e-20


class Sign(NamedTuple):
    """`place` is the row and the column at which it is clearest."""

    severity: float
    reason: str
    place: tuple[int, int]


def signs(before: Array, after: Array) -> list[Sign]:
    """Return the signs in a pair of (C, H, W) pictures, with the most severe first.

    Pixels that are not finite in `before` are left out.
    """
    is_data, middle = np.isfinite(before), (before.shape[1] // 2, before.shape[2] // 2)
    if (is_lost := (is_data & ~np.isfinite(after)).any(0)).any():
        return [Sign(100, "Some values have become NaN or infinite.", _peak(is_lost, 1))]
    if min(before.shape[1:]) < _SMALLEST or not is_data.any():
        return [Sign(0, "It is too small to judge.", middle)]
    if not is_data.all():
        filler = np.median(before[is_data])
        before, after = (np.where(is_data, each, filler) for each in (before, after))
    level, unit = before.mean(), max(before.max() - before.min(), _TINY)
    noisy, scene = (((each - level) / unit).astype(np.float32) for each in (before, after))
    removed, grey = noisy - scene, scene.mean(0)
    contrast = max(float(_means(noisy.mean(0), 4).std()), float(grey.std()), _TINY)
    found = [
        _lost_detail(removed.mean(0), grey, contrast),
        _moved_light(removed, noisy + np.float32(level / unit), contrast),
        _lost_spot(removed.mean(0), contrast),
        _left_noise(noisy, scene, contrast),
    ]
    return sorted(found, reverse=True)


def _lost_detail(removed: Array, scene: Array, contrast: float) -> Sign:
    """Noise is unrelated to the result's edges, but what a blur removes is a copy of them."""
    lost, edges = (_detail(_blurred(_blurred(_blurred(each)))) for each in (removed, scene))
    overlap, power, of_edges = (_means(x, _BLOCK) for x in (lost * edges, lost**2, edges**2))
    by_noise = max(overlap[of_edges <= np.median(of_edges)].mean(), 0)
    floor = _GRAIN * np.mean(_detail(_detail(scene)) ** 2) + _NOISE * np.median(power)
    fraction = float((overlap.mean() - by_noise) / (of_edges.mean() + floor + _TINY))
    explained = overlap.clip(0) ** 2 / (of_edges + _TINY)
    visible = min(1.0, float(explained.mean()) ** 0.5 / (_VISIBLE * contrast))
    reason = "Detail was removed: the picture's edges show in the removed part."
    return Sign(visible * fraction / _LOST, reason, _peak(_blurred(overlap), _BLOCK))


def _moved_light(removed: Array, noisy: Array, contrast: float) -> Sign:
    side = min(_REGION, *removed.shape[1:])
    change, light = _means(removed, side), abs(_means(noisy, side))
    deviation = np.sqrt((_means(removed**2, side) - change**2).clip(0))
    # The bias of clipped noise is removed on purpose. It is under the noise's deviation, times
    # twice the fraction of pixels that lie at that end of the range.
    ends = [noisy == end(noisy, (1, 2), keepdims=True) for end in (np.min, np.max)]
    at_black, at_white = (2 * deviation * _means(end.astype(np.float32), side) for end in ends)
    change = change - change.clip(-at_white, at_black)
    usual, error = max(float(light.mean()), contrast), _ERRORS * deviation / side
    moved = (abs(change) - error) / np.maximum(light, usual)
    worst, place = np.unravel_index(moved.argmax(), moved.shape), _peak(moved.max(0), side)
    overall = (abs(change.mean()) - error.mean() / change.size**0.5) / usual

    def sign(what: str, fraction: float, limit: float, direction: float) -> Sign:
        how = "darker" if direction > 0 else "brighter"
        return Sign(fraction / limit, f"Light has moved: {what} is {fraction:.0%} {how}.", place)

    return max(
        sign("the picture", float(overall), _MOVED, change.mean()),
        sign("this region", float(moved[worst]), _MOVED_IN_REGION, float(change[worst])),
    )


def _lost_spot(removed: Array, contrast: float) -> Sign:
    """Seek peaks at two scales, in units of the noise's level nearby."""
    size = _means(abs(_detail(removed)), _BLOCK)
    size = np.maximum(np.maximum(_blurred(size), size.mean() / 2), _VISIBLE * contrast)
    rows, columns = (_BLOCK * count for count in size.shape)
    level = removed[:rows, :columns] / size.repeat(_BLOCK, 0).repeat(_BLOCK, 1)
    deviation, found = max(float(level.std()), 1.5), []
    level = level.clip(-_ONE_PIXEL * deviation, _ONE_PIXEL * deviation)
    for step in (2, 4):
        level = _means(level, 2)
        spots = np.pad(abs(_blurred(level) - level.mean())[1:-1, 1:-1], 1)  # The rim is noisier.
        # The blur leaves 3/8 of white noise's deviation, and more of correlated noise's.
        height = float(spots.max() / max(1.25 * spots.mean(), 3 / 8 * deviation / step))
        reason = f"A spot was removed that stands {height:.0f} sigmas out of the noise."
        found.append(Sign((height / _SPOT) ** 2, reason, _peak(spots, step)))
    return max(found)


def _left_noise(noisy: Array, scene: Array, contrast: float) -> Sign:
    finest = [_means(abs(np.diff(np.diff(x), axis=1)).mean(0), _BLOCK - 1) for x in (noisy, scene)]
    quiet = finest[0] <= np.median(finest[0][finest[0] >= finest[0].max() * 1e-3])
    kept = float(finest[1][quiet].sum() / (finest[0][quiet].sum() + _TINY))
    place = _peak(_blurred(finest[1] * quiet), _BLOCK - 1)
    if kept < _KEPT_DETAIL:
        return Sign(0, "", place)
    crop = scene[(slice(3), *around(place, _CROP, scene.shape[1:]))]
    left = float((crop - denoise(crop, quality="fast", channel_axis=0)).std()) / contrast
    reason = f"Noise is left: the result still has {kept:.0%} of the input's finest grain."
    return Sign((left / _NOISY) ** 0.5 * min(kept, 1) ** 2, reason, place)


def around(place: tuple[int, int], side: int, size: tuple[int, ...]) -> tuple[slice, ...]:
    """Return the rows and columns of a square around a place, moved to lie within the picture."""
    starts = (max(min(at - side // 2, n - side), 0) for at, n in zip(place, size, strict=True))
    return tuple(slice(start, start + side) for start in starts)


def _means(x: Array, side: int) -> Array:
    """Average whole squares of the last two axes."""
    rows, columns = (length // side for length in x.shape[-2:])
    lines = x[..., : rows * side, :].reshape(*x.shape[:-2], rows, side, -1).sum(-2)
    squares = lines[..., : columns * side].reshape(*lines.shape[:-1], columns, side)
    return squares @ np.full(side, side**-2.0, x.dtype)


def _blurred(x: Array) -> Array:
    for _ in range(2):
        wider = np.concatenate([x[:1], x, x[-1:]])
        x = ((wider[:-2] + wider[2:] + 2 * x) / 4).T
    return x


def _detail(x: Array) -> Array:
    return x - _blurred(x)


def _peak(cells: Any, side: int) -> tuple[int, int]:
    row, column = np.unravel_index(cells.argmax(), cells.shape)
    return int(row) * side + side // 2, int(column) * side + side // 2
