"""What a noise model found in one image. Pickles name this module, so the class stays here."""

from dataclasses import dataclass
from typing import Any, ClassVar

KINDS = ("gaussian", "poisson-gaussian", "correlated", "poisson-gaussian+correlated", "rician")


@dataclass(frozen=True)
class NoiseProfile:
    """Levels are in the input's units, one for each channel.

    It can be given back as `noise`. One that `analyze` returned then stands for all that was
    measured; one that was made or changed by hand, for its fields.

    Attributes:
        kind: ``"gaussian"``, ``"poisson-gaussian"``, ``"correlated"``,
            ``"poisson-gaussian+correlated"`` or ``"rician"``.
        sigma: The noise's standard deviation, as a root mean square over the image. For Rician
            noise, that of the real and imaginary parts.
        gain, offset: For signal-dependent noise, whose variance is ``gain * signal + offset``.
            The offset is the read noise's variance, less the gain times any black level.
        scales: For correlated noise, at full and at half resolution, the white noise of equal
            power in each decorrelated channel, brightness first. With a gain they are relative to
            the local standard deviation.
        clipped: Whether values pile up at black or white.
        doubtful: Whether the image gave too little evidence to be sure of the level. The estimate
            then errs on the low side; pass `sigma` if you know it.
        mismatch: From a fitted module, if the image's own noise is clearly not the fit's: its sigma
            over the fit's. The profile is then doubtful too. Otherwise None.

    Examples:
        >>> import torch, torch_nlm
        >>> torch_nlm.Denoise("fast").analyze(torch.randn(96, 96)).noise[0].kind
        'gaussian'
    """

    kind: str
    sigma: tuple[float, ...]
    gain: tuple[float, ...] | None = None
    offset: tuple[float, ...] | None = None
    scales: tuple[tuple[float, ...], ...] | None = None
    clipped: bool = False
    doubtful: bool = False
    mismatch: float | None = None
    # No field, so that `dataclasses.replace` and `asdict` leave it behind.
    _description: ClassVar[dict[str, Any] | None] = None
