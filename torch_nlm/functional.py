"""The stateless functions under the modules. Shapes, types and levels are as for the modules."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .core import checks
from .core.arranged import arranged
from .core.batch import ImageBatch, five_axes
from .core.checks import Level, Size
from .core.choices import Aggregation, CenterName, Components, PatchWeights, Selection, SigmaMethod
from .core.filter import FunctionFilter
from .core.inputs import prepare
from .core.layout import ChannelAxis
from .core.sampling import covariance
from .methods import corners, nlm_settings, pca, svd_search
from .methods import sure_loss as losses
from .methods.call import analyze_with
from .methods.center_weights import JamesStein, james_stein_fraction, shrink
from .methods.features import Guide
from .methods.smoothing import Smoothing
from .methods.windowed_call import denoise_windowed
from .noise import white
from .ops import full_precision

__all__ = [
    "corner_map",
    "estimate_sigma",
    "james_stein_shrink",
    "james_stein_weight",
    "monte_carlo_divergence",
    "nlm",
    "parallel_analysis",
    "patch_basis",
    "pca_nlm",
    "project_patches",
    "sure_loss",
    "svd_matches",
]


class PatchBasis(NamedTuple):
    """Per image: `basis`, (B, n, n), with a principal patch in each row, and their `variances`."""

    basis: Tensor
    variances: Tensor


class Matches(NamedTuple):
    """Per pixel, nearest first, (B, *size, matches): flat pixel `indices`, and `distances`, the
    mean squared differences of the compared features. A rejected match's distance is infinite."""

    indices: Tensor
    distances: Tensor


def nlm(
    x: Tensor,
    sigma: Level | None = None,
    *,
    patch_size: Size = 7,
    search_size: Size = 21,
    h: Smoothing = None,
    strength: Level | None = None,
    center: CenterName = "one",
    patch_weights: PatchWeights = "uniform",
    aggregation: Aggregation = "pixel",
    aggregation_size: Size | None = None,
    guide: Guide | None = None,
    mask: Tensor | None = None,
    spatial_dims: int = 2,
) -> Tensor:
    """Non-local means; see `torch_nlm.NLM`. For a James-Stein centre, pass the result of
    ``center="zero"`` to `james_stein_shrink`."""
    settings = nlm_settings.checked(
        spatial_dims,
        patch_size,
        search_size,
        h=h,
        strength=strength,
        center=center,
        patch_weights=patch_weights,
        aggregation=aggregation,
        aggregation_size=aggregation_size,
    )
    return denoise_windowed(replace(settings, guide=guide), x, sigma, mask, spatial_dims)


def pca_nlm(
    x: Tensor,
    sigma: Level | None = None,
    *,
    components: Components = "auto",
    basis: Tensor | None = None,
    patch_size: Size = 7,
    search_size: Size = 21,
    h: Smoothing = None,
    strength: Level | None = None,
    center: CenterName = "one",
    patch_weights: PatchWeights = "uniform",
    aggregation: Aggregation = "pixel",
    aggregation_size: Size | None = None,
    mask: Tensor | None = None,
    spatial_dims: int = 2,
) -> Tensor:
    """Non-local means on projected patches; see `torch_nlm.PCANLM`."""
    pca.check(components, basis)
    settings = nlm_settings.checked(
        spatial_dims,
        patch_size,
        search_size,
        h=h,
        strength=strength,
        center=center,
        patch_weights=patch_weights,
        aggregation=aggregation,
        aggregation_size=aggregation_size,
    )
    count = components if isinstance(components, str) else int(components)
    return denoise_windowed(
        replace(settings, components=count, basis=basis), x, sigma, mask, spatial_dims
    )


def estimate_sigma(
    x: Any,
    *,
    method: SigmaMethod = "eigen",
    mask: Any = None,
    spatial_dims: int = 2,
    channel_axis: ChannelAxis = "torch",
    axes: str | None = None,
) -> Any:
    """Estimate the level of white noise in each image and channel.

    Constant and clipped areas, such as a background, are left out.

    Args:
        method: ``"eigen"``, from the small eigenvalues of the covariance of flat patches, or
            ``"wavelet"``, the median of the finest diagonal details, which texture inflates more.
        x, mask, spatial_dims, channel_axis, axes: As for `denoise`. An array in chunks is loaded
            whole. For complex data, the level is that of each part.

    Returns:
        A tensor, or for an array an array, that broadcasts against `x` and can be its `sigma`.

    Examples:
        >>> noise = 0.1 * torch.randn(3, 128, 128, generator=torch.Generator().manual_seed(0))
        >>> estimate_sigma(noise).round(decimals=2).flatten()
        tensor([0.1000, 0.1000, 0.1000])
    """
    checks.choice("method", method, white.METHODS)
    given = arranged(x, None, mask, channel_axis, axes, spatial_dims)
    checks.tensor("x", images := given.images)
    shape = (*images.shape[: -given.dims], *[1] * given.dims)

    def level(part: Tensor) -> Tensor:
        batch = prepare(part, given.dims, given.mask)
        if part.numel() == 0:
            return batch.image.new_empty(shape)
        return (white.estimate(batch, method) * batch.unit).reshape(shape)

    with full_precision(images):
        if images.is_complex():
            return given.restore_level(level(images.real).hypot(level(images.imag)) / 2**0.5)
        return given.restore_level(level(images))


def patch_basis(x: Tensor, patch_size: Size = 7, *, spatial_dims: int = 2) -> PatchBasis:
    """The principal patches of each image. ``basis[i, :d]`` is a `basis` for `PCANLM`."""
    with full_precision(x):
        batch = _some_images(x, spatial_dims)
        patches = pca.sample(batch, checks.sides("patch_size", patch_size, spatial_dims))
        variances, basis = pca.principal_patches(covariance(*patches))
        real = batch.image.dtype
        return PatchBasis(basis.to(real), variances.to(real) * batch.unit.view(-1, 1).square())


def parallel_analysis(
    x: Tensor, patch_size: Size = 7, *, spatial_dims: int = 2
) -> tuple[Tensor, Tensor]:
    """Per image, the number of significant components and the chance variances that they beat."""
    with full_precision(x):
        batch = _some_images(x, spatial_dims)
        patches = pca.sample(batch, checks.sides("patch_size", patch_size, spatial_dims))
        variances, _ = pca.principal_patches(covariance(*patches))
        components = pca.parallel_analysis(patches, variances)
        chance = pca.chance_variances(patches).to(batch.image.dtype)
        return components, chance * batch.unit.view(-1, 1).square()


def project_patches(
    x: Tensor, basis: Tensor, patch_size: Size = 7, *, spatial_dims: int = 2
) -> Tensor:
    """Each mirrored patch's coordinates in a (d, C * patch pixels) basis, as (B, d, *size)."""
    pca.check("auto", basis)
    batch = prepare(x, spatial_dims)
    patch = checks.sides("patch_size", patch_size, spatial_dims)
    filters, _ = pca.fit_basis(batch, patch, None, given=basis)
    coordinates = pca.projected_patches(filters, 1.0, None).planes(batch)
    return batch.batched(coordinates * batch.unit)


def james_stein_weight(
    noisy: Tensor,
    estimate: Tensor,
    sigma: Level,
    block_size: Size | None = 15,
    max_weight: float = 1.0,
    *,
    spatial_dims: int = 2,
) -> Tensor:
    """The fraction of `noisy` to blend into `estimate`: per block, or with None per image."""
    batch, residual = _residual(noisy, estimate, sigma, spatial_dims)
    rule = JamesStein.checked(block_size, max_weight, spatial_dims)
    return james_stein_fraction(rule, residual, batch).expand_as(residual).reshape(noisy.shape)


def james_stein_shrink(
    noisy: Tensor,
    estimate: Tensor,
    sigma: Level,
    block_size: Size | None = 15,
    max_weight: float = 1.0,
    *,
    spatial_dims: int = 2,
) -> Tensor:
    """`estimate`, with the fraction of `noisy` that `james_stein_weight` gives blended back in."""
    batch, residual = _residual(noisy, estimate, sigma, spatial_dims)
    rule = JamesStein.checked(block_size, max_weight, spatial_dims)
    return batch.restore(batch.image + shrink(rule, residual, batch), noisy)


def monte_carlo_divergence(
    denoiser: Callable[[Tensor], Tensor], x: Tensor, sigma: Level, *, spatial_dims: int = 2
) -> Tensor:
    """Per image, the divergence of any function of a float batch, from one fixed random probe."""

    def run(batch: ImageBatch) -> Tensor:
        output = denoiser(batch.batched(batch.image * batch.unit))
        return five_axes(output, spatial_dims) / batch.unit

    given = FunctionFilter(function=run, reach=None)
    return analyze_with(lambda _: given, x, sigma, None, spatial_dims).divergence


def sure_loss(
    module: Callable[..., Tensor],
    noisy: Tensor,
    sigma: Level | None = None,
    *,
    mask: Tensor | None = None,
    spatial_dims: int | None = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """An estimate of a denoiser's mean squared error that needs no clean images, to train it by.

    It is Stein's unbiased risk estimate for white Gaussian noise, and costs two calls of `module`.

    Args:
        module: Any module or function from a batch of images to one of the same shape. It is
            passed sigma too, if it takes a second argument.
        noisy: As for any denoiser.
        sigma: The noise level. Estimated for each image if None.
        mask: True where pixels don't count.
        spatial_dims: Taken from `module` if None, or else 2.
        generator: For the random probe, in place of torch's global one.

    Examples:
        >>> from torch_nlm import NLM
        >>> layer = NLM(5, 11, h=torch.nn.Parameter(torch.tensor(0.02)))
        >>> sure_loss(layer, 0.5 + 0.1 * torch.randn(4, 1, 32, 32), 0.1).backward()
        >>> bool(layer.h.grad < 0)  # it should smooth more
        True
    """
    dims = getattr(module, "spatial_dims", 2) if spatial_dims is None else spatial_dims
    batch = prepare(noisy, dims, mask, name="noisy")
    if noisy.numel() == 0:
        raise ValueError(f"noisy must hold at least one image, got shape {tuple(noisy.shape)}")
    with full_precision(noisy):
        return losses.sure_loss(module, _with_sigma(batch, sigma), generator)


def corner_map(x: Tensor, sigma: Level | None = None) -> Tensor:
    """The cleaned Harris corner strength that `CornerNLM` compares: (B, 1, H, W), in x's units."""
    with full_precision(x):
        batch = _with_sigma(_some_images(x, 2), sigma)
        return batch.batched(corners.corner_map(batch) * batch.unit)


@torch.no_grad()
def svd_matches(
    x: Tensor,
    sigma: Level | None = None,
    *,
    patch_size: Size = 7,
    budget: int | None = 900,
    matches: int = 16,
    components: int | None = 20,
    drop: float = 0.5,
    selection: Selection = "svd",
    spatial_dims: int = 2,
) -> Matches:
    """The other pixels that `SVDNLM` with these arguments would average each pixel with."""
    settings = svd_search.SearchSettings.checked(
        spatial_dims, patch_size, budget, matches, components, drop, selection
    )
    with full_precision(x):
        batch = _with_sigma(_some_images(x, spatial_dims), sigma)
        size = x.shape[-spatial_dims:]
        indices, distances = svd_search.matches_of(batch, settings)
        return Matches(indices.unflatten(1, size), distances.unflatten(1, size))


def _some_images(x: Tensor, dims: int) -> ImageBatch:
    batch = prepare(x, dims)
    if x.numel() == 0:
        raise ValueError(f"x must hold at least one image, got shape {tuple(x.shape)}")
    return batch


def _with_sigma(batch: ImageBatch, sigma: Level | None) -> ImageBatch:
    level = white.one_per_image(batch) if sigma is None else batch.level("sigma", sigma)
    return batch.with_sigma(level)


def _residual(
    noisy: Tensor, estimate: Tensor, sigma: Level, dims: int
) -> tuple[ImageBatch, Tensor]:
    batch = prepare(noisy, dims, name="noisy")
    batch = batch.with_sigma(batch.level("sigma", sigma))
    return batch, batch.companion("estimate", estimate) - batch.image
