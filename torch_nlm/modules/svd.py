"""Non-local means over the whole image."""

from ..core.batch import ImageBatch
from ..core.checks import Level, Size
from ..core.choices import CenterName, Selection
from ..core.defaults import FITTED
from ..core.filter import Filter
from ..methods import center_weights, smoothing
from ..methods.center_weights import Center
from ..methods.smoothing import Smoothing
from ..methods.svd_search import SearchSettings, fit_search
from .base import Denoiser
from .center import JSCenterWeight, center_rule


class SVDNLM(Denoiser):
    """NLM that searches the whole image (Orchard, Ebrahimi and Wong, 2008).

    Each pixel starts from the patches nearest to its own in the first singular coefficient, and
    drops the worst of them as each further coefficient is added.

    Args:
        patch_size: The side of the patches.
        budget: The squared differences to spend on each pixel, which sets how many candidates it
            starts from. None turns pruning off and averages every pixel of the image.
        matches: Dropping stops at this many candidates.
        components: How many coefficients distances are taken over; None for all.
        drop: The fraction of candidates dropped at each coefficient. The paper has 0.2.
        selection: ``"svd"``, or ``"mean-gradient"`` for Mahmoudi and Sapiro's preselection. That
            spends the budget on whole patches, and ignores the three arguments above.
        h, strength, center, spatial_dims: As for `NLM`.

    Examples:
        >>> import torch
        >>> SVDNLM(5, budget=400)(torch.rand(1, 32, 32), 0.1).shape
        torch.Size([1, 32, 32])
    """

    h: Smoothing
    strength: Level | None

    def __init__(
        self,
        patch_size: Size = 7,
        budget: int | None = 900,
        *,
        matches: int = 16,
        components: int | None = 20,
        drop: float = 0.5,
        selection: Selection = "svd",
        h: Smoothing = None,
        strength: Level | None = None,
        center: CenterName | JSCenterWeight = "one",
        spatial_dims: int = 2,
    ) -> None:
        super().__init__(spatial_dims)
        self.patch_size, self.budget, self.matches = patch_size, budget, matches
        self.components, self.drop, self.selection = components, drop, selection
        self._keep("h", h)
        self._keep("strength", strength)
        self.center = center
        self._settings()  # checks them
        smoothing.check(h, strength)
        self._center()

    def _settings(self) -> SearchSettings:
        sizes = (self.patch_size, self.budget, self.matches, self.components)
        return SearchSettings.checked(self.spatial_dims, *sizes, self.drop, self.selection)

    def _center(self) -> Center:
        return center_weights.checked(center_rule(self.center, self.spatial_dims))

    def _fit(self, batch: ImageBatch) -> Filter:
        h = smoothing.given_h(batch, self.h, self.strength)
        if h is None:
            h = FITTED["single"][self.selection] * batch.sigma
        if self.h is None and self.selection == "svd" and batch.repeats is not None:
            # The noise of identical channels adds up in the leading components.
            h = h * batch.repeats.sqrt()
        return fit_search(batch, self._settings(), h, self._center())

    def extra_repr(self) -> str:
        return self._shown(
            "patch_size",
            "budget",
            "matches",
            "components",
            "drop",
            selection="svd",
            h=None,
            strength=None,
            center="one",
            spatial_dims=2,
        )
