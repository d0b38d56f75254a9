"""The Wiener filter on groups of similar patches."""

from torch import Tensor, nn

from ..backends.contract import MAX_GROUP
from ..core import checks
from ..core.batch import ImageBatch
from ..core.checks import Level, Size
from ..core.filter import Filter, FunctionFilter
from ..methods.call import denoise_with
from ..methods.group_filter import Grouping, default_groupings, fit_group_filter
from .base import Denoiser, common_dims, fit_of
from .sure import SureLET


class GroupWiener(Denoiser):
    """Refines a pilot estimate, as the second step of NL-Bayes does (Lebrun et al., 2013).

    Patches that are alike in the pilot form a group, with covariance C and mean m there:

        x = m + C (C + sigma^2 I)^-1 (y - m)

    Args:
        pilot: Any module that makes the first estimate; `SureLET()` if None.
        patch_size: The patches' side, odd or even. If None, the results of two tuned sizes are
            averaged and the next three arguments are not used.
        search_size: The side of the window that a group is drawn from.
        group_size: The patches in a group.
        stride: The distance between the patches that get a group of their own.
        spatial_dims: Taken from `pilot` if None.

    Examples:
        >>> import torch
        >>> noisy = torch.rand(1, 1, 32, 32)
        >>> blurred = torch.nn.functional.avg_pool2d(noisy, 3, 1, 1)
        >>> GroupWiener()(noisy, 0.1, pilot=blurred).shape
        torch.Size([1, 1, 32, 32])
    """

    def __init__(
        self,
        pilot: nn.Module | None = None,
        *,
        patch_size: Size | None = None,
        search_size: Size = 39,
        group_size: int = 32,
        stride: Size = 3,
        spatial_dims: int | None = None,
    ) -> None:
        super().__init__(common_dims("pilot", [] if pilot is None else [pilot], spatial_dims))
        self.pilot = SureLET(spatial_dims=self.spatial_dims) if pilot is None else pilot
        self.patch_size, self.search_size = patch_size, search_size
        self.group_size, self.stride = group_size, stride
        self._groupings(1)  # checks them

    def forward(
        self,
        x: Tensor,
        sigma: Level | None = None,
        *,
        mask: Tensor | None = None,
        pilot: Tensor | None = None,
    ) -> Tensor:
        """Denoise `x`. A `pilot` of its shape is used in place of the pilot module's output."""
        if pilot is None:
            return super().forward(x, sigma, mask=mask)

        def fit(batch: ImageBatch) -> Filter:
            first = batch.companion("pilot", pilot)
            given = FunctionFilter(function=lambda tile: tile.local(first), reach=(0, 0, 0))
            given.output = first
            return fit_group_filter(batch, given, self._groupings(batch.image.shape[1]))

        return denoise_with(fit, x, sigma, mask, self.spatial_dims)

    def _groupings(self, channels: int) -> list[Grouping]:
        dims = self.spatial_dims
        search = checks.sides("search_size", self.search_size, dims, checks.MAX_SEARCH)
        group = checks.integer("group_size", self.group_size, least=2, most=MAX_GROUP)
        stride = checks.sides("stride", self.stride, dims, odd=False)
        if self.patch_size is None:
            return default_groupings(dims, channels)
        patch = checks.sides("patch_size", self.patch_size, dims, odd=False)
        return [Grouping(patch, search, group, stride)]

    def _fit(self, batch: ImageBatch) -> Filter:
        pilot = fit_of(self.pilot)(batch)
        return fit_group_filter(batch, pilot, self._groupings(batch.image.shape[1]))

    def extra_repr(self) -> str:
        if self.patch_size is None:
            return self._shown(spatial_dims=2)
        return self._shown("patch_size", "search_size", "group_size", "stride", spatial_dims=2)
