"""James-Stein centre weights (Wu, Tracey, Natarajan and Noonan, 2013)."""

from torch import Tensor, nn

from ..core import checks
from ..core.checks import Level, Size
from ..functional import james_stein_shrink, james_stein_weight
from ..methods.center_weights import JamesStein


class JSCenterWeight(nn.Module):
    """Global James-Stein shrinkage of the noisy image y toward an estimate z.

        p = max(0, 1 - (m - 2) sigma^2 / |y - z|^2),    x = (1 - p) z + p y

    Pass it to a denoiser as `center`, or call it alone on any estimate.

    Examples:
        >>> import torch
        >>> noisy, estimate = 0.1 * torch.randn(32, 32), torch.zeros(32, 32)
        >>> bool(JSCenterWeight().weight(noisy, estimate, 0.1).max() < 0.3)
        True
    """

    def __init__(self) -> None:
        super().__init__()
        self.block_size: Size | None = None
        self.max_weight = 1.0

    def forward(
        self, noisy: Tensor, estimate: Tensor, sigma: Level, *, spatial_dims: int = 2
    ) -> Tensor:
        """The blend of `estimate` and `noisy`."""
        return james_stein_shrink(
            noisy, estimate, sigma, self.block_size, self.max_weight, spatial_dims=spatial_dims
        )

    def weight(
        self, noisy: Tensor, estimate: Tensor, sigma: Level, *, spatial_dims: int = 2
    ) -> Tensor:
        """The noisy image's weight p in that blend, in `noisy`'s shape."""
        return james_stein_weight(
            noisy, estimate, sigma, self.block_size, self.max_weight, spatial_dims=spatial_dims
        )


class LJSCenterWeight(JSCenterWeight):
    """Local James-Stein shrinkage: `JSCenterWeight` over the block around each pixel.

    Args:
        block_size: The block's side. At borders only its real pixels count.
        max_weight: A cap on the noisy pixel's weight, from 0 to 1.

    Examples:
        >>> import torch
        >>> from torch_nlm import NLM
        >>> NLM(5, 11, center=LJSCenterWeight(9))(torch.rand(32, 32), 0.1).shape
        torch.Size([32, 32])
    """

    def __init__(self, block_size: Size = 15, max_weight: float = 1.0) -> None:
        super().__init__()
        axes = len(block_size) if isinstance(block_size, (tuple, list)) else 2
        checks.sides("block_size", block_size, min(max(axes, 2), 3), checks.MAX_SEARCH)
        self.block_size = block_size
        self.max_weight = checks.number("max_weight", max_weight, most=1)

    def extra_repr(self) -> str:
        return f"block_size={self.block_size}, max_weight={self.max_weight}"


def center_rule(center: object, dims: int) -> object:
    """A `center` argument as the maths takes it."""
    if isinstance(center, JSCenterWeight):
        return JamesStein.checked(center.block_size, center.max_weight, dims)
    return center
