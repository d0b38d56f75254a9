"""`denoise_video` and its module, for video and time-lapse."""

import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

import torch
from torch import Tensor, nn

from .. import ops
from ..core import checks
from ..core.batch import ImageBatch
from ..core.checks import Level
from ..core.choices import QUALITIES, OutlierChoice, Quality
from ..core.layout import ChannelAxis, Layout, ResultType, as_tensor
from ..noise.profile import NoiseProfile
from ..ops import full_precision
from ..pipeline.base import Context, Settings
from ..pipeline.pool import Pool
from ..video import stream
from ..video.clips import Clips
from ..video.designs import DESIGNS, Design
from ..video.shots import InputFrame
from . import samples
from .denoise import Denoise
from .modelled import Noise

if TYPE_CHECKING:
    from numpy.typing import NDArray

_Frames = TypeVar("_Frames", Tensor, "NDArray[Any]")
_Self = TypeVar("_Self", bound="DenoiseVideo")
_TRIAL_FRAMES = 3


class Still(Denoise):
    """Frames are merged with all their channels, so its fit has no subspace."""

    def _settings(self) -> Settings:
        return replace(super()._settings(), may_use_subspace=False)


class DenoiseVideo(nn.Module):
    """`denoise_video` as a module, with its arguments. `fit` makes it measure the noise once for
    all clips, and `stream` takes a clip of any length.

    Examples:
        >>> import torch
        >>> layer = DenoiseVideo("fast")
        >>> layer(torch.rand(2, 5, 3, 32, 32)).shape
        torch.Size([2, 5, 3, 32, 32])
        >>> frames = (0.5 + 0.1 * torch.randn(3, 32, 32) for _ in range(8))
        >>> [bool(frame.std() < 0.02) for frame in layer.stream(frames)].count(True)
        8
    """

    def __init__(
        self,
        quality: Quality = "balanced",
        *,
        noise: Noise = "auto",
        strength: float = 1.0,
        outliers: OutlierChoice = "remove",
        spatial_dims: int = 2,
    ) -> None:
        super().__init__()
        checks.choice("quality", quality, QUALITIES)
        self.quality, self.strength = quality, checks.number("strength", strength)
        # It holds the noise model, `outliers` and any fit. Its filter only serves to make that fit.
        self.still: Denoise = Still(
            "fast", noise=noise, outliers=outliers, spatial_dims=spatial_dims
        )

    @classmethod
    def like(cls, module: Denoise) -> "DenoiseVideo":
        """Return a module for video that shares the settings and any fit of one for pictures.

        Raises:
            ValueError: If that has a fit for the components of many channels.
        """
        if module._state is not None and module._state.has_subspace:
            raise ValueError("a fit for the components of many channels can't denoise video")
        through_time = cls(module.quality, strength=module.strength)
        through_time.still = module
        return through_time

    @property
    def delay(self) -> int:
        """At most so many later frames are read before `stream` yields a frame."""
        return stream.delay(self._design)

    @property
    def _design(self) -> Design:
        design = DESIGNS[self.quality]
        return design if self.still.spatial_dims == 2 else design._replace(groups=())

    def forward(
        self,
        x: _Frames,
        sigma: "Level | NDArray[Any] | None" = None,
        *,
        mask: "Tensor | NDArray[Any] | None" = None,
        channel_axis: ChannelAxis = "torch",
        device: str | torch.device | None = None,
    ) -> _Frames:
        """Denoise a clip, or each of a batch of clips. See `denoise_video`."""
        if ops.is_onnx_export():
            raise RuntimeError(f"following motion {ops.NOT_IN_ONNX}")
        if torch.compiler.is_compiling():  # The path depends on the frames.
            return torch.compiler.disable(self._whole)(x, sigma, mask, channel_axis, device)
        return self._whole(x, sigma, mask, channel_axis, device)

    def stream(
        self,
        frames: Iterable[_Frames | tuple[_Frames, Any]],
        sigma: "Level | NDArray[Any] | None" = None,
        *,
        mask: "Tensor | NDArray[Any] | None" = None,
        channel_axis: ChannelAxis = "torch",
        on_noise: Callable[[NoiseProfile], object] | None = None,
    ) -> Iterator[_Frames]:
        """Denoise frames as they come, in memory that doesn't grow with their number.

        Args:
            frames: Pictures, each as `denoise` takes one. A change of size or type is a cut. An
                item may also be a pair of a picture and its own mask.
            sigma, mask, channel_axis: As for `denoise`, and the same for every frame.
            on_noise: A function that is called with the noise that was found in each shot.

        Yields:
            The frames that the call on the whole clip gives, `delay` frames behind at most.
        """
        forms, dims = deque[tuple[Layout, Any]](), self.still.spatial_dims

        def given(item: Any) -> InputFrame:
            frame, own_mask = item if isinstance(item, tuple) else (item, mask)
            x = as_tensor(frame)
            layout = Layout.of(x, _channel_axis_of(frame, channel_axis, dims), dims)
            if layout.inward(x).ndim != dims + 1:
                raise ValueError(f"a frame must be one picture, got shape {tuple(x.shape)}")
            forms.append((layout, frame))
            own_sigma = None if sigma is None else layout.inward(sigma)
            # A reader may fill the same memory with its next frame.
            return InputFrame(layout.inward(x).clone(), own_sigma, layout.mask_of(frame, own_mask))

        for output in self._denoised(map(given, frames), on_noise):
            layout, frame = forms.popleft()
            yield layout.outward(output, frame)

    def fit(
        self: _Self,
        clips: Any,
        sigma: float | None = None,
        *,
        mask: Any = None,
        channel_axis: ChannelAxis = "torch",
    ) -> _Self:
        """Measure the noise once, on clips from one source, and keep it in the `state_dict`. Every
        shot is then denoised for that noise, and no change of gain is followed.

        Args:
            clips: A clip or a batch of them, or any iterable of those or of (clips, label, ...).
            sigma, mask, channel_axis: As for `Denoise.fit`.

        Returns:
            The module, which an error leaves as it was.
        """
        sigma = None if sigma is None else checks.number("sigma", sigma)
        pool = Pool(self.still.spatial_dims)
        for item in samples.items(clips):
            for batch in Clips.of(item, None, mask, channel_axis, pool.dims).as_batches():
                pool.add(*batch)
        self.still._fit_pool(pool, sigma)
        return self

    def extra_repr(self) -> str:
        return f"quality={self.quality!r}" + f", strength={self.strength}" * (self.strength != 1)

    def __prepare_scriptable__(self) -> NoReturn:
        raise RuntimeError(checks.NO_TORCHSCRIPT)

    def _whole(self, x: Any, sigma: Any, mask: Any, channel_axis: ChannelAxis, device: Any) -> Any:
        clips = Clips.of(x, sigma, mask, channel_axis, self.still.spatial_dims)

        def call() -> Tensor:
            output = clips.frames.new_empty(clips.frames.shape)
            for clip in range(len(output) if output.numel() else 0):
                frames = (InputFrame(x.to(device), *rest) for x, *rest in clips.frames_of(clip))
                for time, frame in enumerate(self._denoised(frames)):
                    output[clip, time] = frame
            return output

        def trial() -> None:
            first = itertools.islice(clips.frames_of(0), _TRIAL_FRAMES)
            list(self._denoised(InputFrame(*map(_corner, each)) for each in first))

        is_eager = device is None and ops.is_eager_on_cuda(clips.frames, clips.sigma)
        return clips.outward(ops.compile_in_parallel(call, trial) if is_eager else call(), x)

    def _denoised(
        self, frames: Iterable[InputFrame], on_noise: Callable[[NoiseProfile], object] | None = None
    ) -> Iterator[Tensor]:
        """Only the work between two frames is at full precision, not the caller's own."""
        state, frames = self.still._state, iter(frames)
        first = list(itertools.islice(frames, 1))
        scale, design = None if state is None else state.scale, self._design
        series = stream.denoised(
            itertools.chain(first, frames), self._context, scale, design, on_noise
        )
        while first:
            with full_precision(first[0].x), ops.allow_waiting():
                output = next(series, None)
            if output is None:
                return
            yield output

    def _context(self, frame: ImageBatch) -> Context:
        context = self.still._context(frame)
        strength = checks.number("strength", self.strength)
        return replace(
            context,
            settings=replace(
                context.settings, quality=self.quality, strength=strength, may_use_subspace=False
            ),
        )


def _corner(x: Any) -> Any:
    """Crop a frame, or its sigma or mask, for a trial run."""
    return x[..., : ops.TRIAL_SIDE[2], : ops.TRIAL_SIDE[2]] if isinstance(x, Tensor) else x


def _channel_axis_of(frame: Any, channel_axis: ChannelAxis, dims: int) -> ChannelAxis:
    if channel_axis != "torch":
        return channel_axis
    checks.image("a frame", as_tensor(frame), dims)
    return None if frame.ndim == dims else 0


def denoise_video(
    x: _Frames,
    sigma: "Level | NDArray[Any] | None" = None,
    *,
    quality: Quality = "balanced",
    noise: Noise = "auto",
    strength: float = 1.0,
    mask: "Tensor | NDArray[Any] | None" = None,
    channel_axis: ChannelAxis = "torch",
    outliers: OutlierChoice = "remove",
    dtype: Any = None,
    spatial_dims: int = 2,
    device: str | torch.device | None = None,
) -> _Frames:
    """Denoise a video or a time-lapse along its motion, finding the noise and every parameter.

    Wherever other frames don't show the same, as at cuts, flashes and occlusions, a frame is
    denoised alone.

    Args:
        x: A tensor or a NumPy array of any real type: (T, C, H, W), grey (T, H, W), or a batch of
            clips, (B, T, C, H, W).
        sigma: If given, the noise is white with this deviation, in x's units: a number, one for
            each frame, or a map of a frame or with x's axes.
        quality: ``"fast"`` averages up to 9 frames along the motion before NLM. ``"balanced"``
            averages up to 27, and filters groups of patches from many frames. ``"best"`` does that
            more thoroughly.
        noise, strength, outliers, dtype, device: As for `denoise`. The noise is measured once in
            each shot.
        mask: True where pixels are to be left alone and not learnt from: of a frame, or with x's
            axes.
        channel_axis: The axis of `x` that holds channels, or None if none does, for any other
            layout than those above. Time is the last of the axes before the spatial ones.
        spatial_dims: 3 for a time-lapse of volumes, which has an axis of depth before its rows.

    Returns:
        A tensor or an array like `x`: of its shape, device and, by default, type.

    Examples:
        >>> import torch
        >>> scene = torch.rand(1, 48, 48)
        >>> clip = scene + 0.1 * torch.randn(9, 1, 48, 48)
        >>> bool((denoise_video(clip, 0.1) - scene).std() < 0.05)
        True
    """
    module = DenoiseVideo(
        quality, noise=noise, strength=strength, outliers=outliers, spatial_dims=spatial_dims
    )
    result_type = ResultType.of(dtype)
    return result_type.cast(
        module(result_type.widened(x), sigma, mask=mask, channel_axis=channel_axis, device=device)
    )
