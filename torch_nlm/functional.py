"""The stateless functions under the modules. Shapes, types and levels are as for the modules."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .core import checks, corners, pca, recipe, search
from .core import sigma as sigmas
from .core.call import Method, one_sigma_per_image
from .core.center import JamesStein
from .core.checks import Level, Size
from .core.frame import Frame, five_axes, prepare
from .core.plan import Plan
from .core.recipe import Planner, Smoothing
from .core.sliding import covariance
from .core.window import POINT, projected_patches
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
    center: str = "one",
    patch_weights: str = "uniform",
    aggregation: str = "pixel",
    aggregation_size: Size | None = None,
    guide: Tensor | None = None,
    mask: Tensor | None = None,
    spatial_dims: int = 2,
) -> Tensor:
    """Non-local means; see `torch_nlm.NLM`. For a James-Stein centre, pass the result of
    ``center="zero"`` to `james_stein_shrink`."""
    settings = (h, strength, center, patch_weights, aggregation, aggregation_size)
    plain = recipe.checked(spatial_dims, patch_size, search_size, *settings)
    return recipe.method(plain, spatial_dims, guide).denoise(x, sigma, mask)


def pca_nlm(
    x: Tensor,
    sigma: Level | None = None,
    *,
    components: int | str = "auto",
    basis: Tensor | None = None,
    patch_size: Size = 7,
    search_size: Size = 21,
    h: Smoothing = None,
    strength: Level | None = None,
    center: str = "one",
    patch_weights: str = "uniform",
    aggregation: str = "pixel",
    aggregation_size: Size | None = None,
    mask: Tensor | None = None,
    spatial_dims: int = 2,
) -> Tensor:
    """Non-local means on projected patches; see `torch_nlm.PCANLM`."""
    recipe.check_projection(components, basis)
    settings = (h, strength, center, patch_weights, aggregation, aggregation_size)
    plain = recipe.checked(spatial_dims, patch_size, search_size, *settings)
    count = components if isinstance(components, str) else int(components)
    projected = replace(plain, components=count, basis=basis)
    return recipe.method(projected, spatial_dims).denoise(x, sigma, mask)


def estimate_sigma(
    x: Tensor, *, method: str = "eigen", mask: Tensor | None = None, spatial_dims: int = 2
) -> Tensor:
    """The level of white noise in each image and channel, in a shape that broadcasts against `x`.

    Constant and clipped areas, such as a background, are left out.

    Args:
        method: ``"eigen"``, from the small eigenvalues of the covariance of flat patches, or
            ``"wavelet"``, the median of the finest diagonal details, which texture inflates more.

    Example:
        >>> noise = 0.1 * torch.randn(3, 128, 128, generator=torch.Generator().manual_seed(0))
        >>> estimate_sigma(noise).round(decimals=2).flatten()
        tensor([0.1000, 0.1000, 0.1000])
    """
    checks.choice("method", method, sigmas.METHODS)
    with full_precision(x):
        frame = prepare(x, spatial_dims, mask)
        shape = (*x.shape[:-spatial_dims], *[1] * spatial_dims)
        if x.numel() == 0:
            return frame.image.new_empty(shape)
        return (sigmas.estimate(frame, method) * frame.unit).reshape(shape)


def patch_basis(x: Tensor, patch_size: Size = 7, *, spatial_dims: int = 2) -> PatchBasis:
    """The principal patches of each image. ``basis[i, :d]`` is a `basis` for `PCANLM`."""
    with full_precision(x):
        frame = _some_images(x, spatial_dims)
        patches = pca.sample(frame, checks.sides("patch_size", patch_size, spatial_dims))
        variances, basis = pca.spectrum(covariance(*patches))
        real = frame.image.dtype
        return PatchBasis(basis.to(real), variances.to(real) * frame.unit.view(-1, 1).square())


def parallel_analysis(
    x: Tensor, patch_size: Size = 7, *, spatial_dims: int = 2
) -> tuple[Tensor, Tensor]:
    """Per image, the number of significant components and the chance variances that they beat."""
    with full_precision(x):
        frame = _some_images(x, spatial_dims)
        patches = pca.sample(frame, checks.sides("patch_size", patch_size, spatial_dims))
        components = pca.parallel_analysis(patches, pca.spectrum(covariance(*patches)).variances)
        chance = pca.chance_variances(patches).to(frame.image.dtype)
        return components, chance * frame.unit.view(-1, 1).square()


def project_patches(
    x: Tensor, basis: Tensor, patch_size: Size = 7, *, spatial_dims: int = 2
) -> Tensor:
    """Each mirrored patch's coordinates in a (d, C * patch pixels) basis, as (B, d, *size)."""
    recipe.check_projection("auto", basis)
    frame = prepare(x, spatial_dims)
    patch = checks.sides("patch_size", patch_size, spatial_dims)
    filters = Planner(frame).projection(recipe.Recipe(patch, POINT, basis=basis), None).filters
    return frame.batched(projected_patches(filters, 1.0, None).guide(frame) * frame.unit)


def james_stein_weight(
    noisy: Tensor,
    estimate: Tensor,
    sigma: Level,
    block_size: Size | None = 15,
    max_weight: float = 1.0,
    *,
    spatial_dims: int = 2,
) -> Tensor:
    """The share of `noisy` to blend into `estimate`: per block, or with None per image."""
    frame, residual = _residual(noisy, estimate, sigma, spatial_dims)
    share = JamesStein.checked(block_size, max_weight, spatial_dims).share(residual, frame)
    return share.expand_as(residual).reshape(noisy.shape)


def james_stein_shrink(
    noisy: Tensor,
    estimate: Tensor,
    sigma: Level,
    block_size: Size | None = 15,
    max_weight: float = 1.0,
    *,
    spatial_dims: int = 2,
) -> Tensor:
    """`estimate`, with the share of `noisy` that `james_stein_weight` gives blended back in."""
    frame, residual = _residual(noisy, estimate, sigma, spatial_dims)
    share = JamesStein.checked(block_size, max_weight, spatial_dims).share(residual, frame)
    return frame.restore(frame.image + residual * (1 - share), noisy)


def monte_carlo_divergence(
    denoiser: Callable[[Tensor], Tensor], x: Tensor, sigma: Level, *, spatial_dims: int = 2
) -> Tensor:
    """Per image, the divergence of any function of a float batch, from one fixed random probe."""

    def run(frame: Frame) -> list[Tensor]:
        output = denoiser(frame.batched(frame.image * frame.unit))
        return [five_axes(output, spatial_dims) / frame.unit]

    return Method(lambda _: Plan(run, None), spatial_dims).analyze(x, sigma, None).divergence


def corner_map(x: Tensor, sigma: Level | None = None) -> Tensor:
    """The cleaned Harris corner strength that `CornerNLM` compares: (B, 1, H, W), in x's units."""
    with full_precision(x):
        frame = _with_sigma(_some_images(x, 2), sigma)
        return frame.batched(corners.corner_map(frame) * frame.unit)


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
    selection: str = "svd",
    spatial_dims: int = 2,
) -> Matches:
    """The other pixels that `SVDNLM` with these arguments would average each pixel with."""
    settings = search.Search.checked(
        spatial_dims, patch_size, budget, matches, components, drop, selection
    )
    with full_precision(x):
        frame = _with_sigma(_some_images(x, spatial_dims), sigma)
        size = x.shape[-spatial_dims:]
        return Matches(*(t.unflatten(1, size) for t in search.matches_of(frame, settings)))


def _some_images(x: Tensor, dims: int) -> Frame:
    frame = prepare(x, dims)
    if x.numel() == 0:
        raise ValueError(f"x must hold at least one image, got shape {tuple(x.shape)}")
    return frame


def _with_sigma(frame: Frame, sigma: Level | None) -> Frame:
    return frame.with_sigma(
        one_sigma_per_image(frame) if sigma is None else frame.level("sigma", sigma)
    )


def _residual(noisy: Tensor, estimate: Tensor, sigma: Level, dims: int) -> tuple[Frame, Tensor]:
    frame = prepare(noisy, dims, name="noisy")
    frame = frame.with_sigma(frame.level("sigma", sigma))
    return frame, frame.companion("estimate", estimate) - frame.image
