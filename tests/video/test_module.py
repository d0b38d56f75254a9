"""The contract of `denoise_video` and `DenoiseVideo`."""

import gc
import pickle

import numpy as np
import pytest
import torch
from support import assert_close, noisy, psnr, randn
from video.clips import pan

import torch_nlm as nlm

CLEAN = pan(2, frames=6, size=(42, 51), name="astronaut")
CLIP = noisy(CLEAN, 0.08)
QUALITIES = ["fast", "balanced", "best"]


def fast(x, *sigma, **options):
    return nlm.denoise_video(x, *sigma, quality="fast", **options)


@pytest.mark.parametrize("quality", QUALITIES)
def test_every_backend_gives_the_same(quality, device):
    x = CLIP[:4, :1]
    with nlm.backend("torch"):
        expected = nlm.denoise_video(x.double(), quality=quality)
    assert psnr(nlm.denoise_video(x.to(device), quality=quality), expected) > 55


@pytest.mark.parametrize("quality", QUALITIES)
@pytest.mark.parametrize("is_fitted", [False, True])
def test_the_stream_gives_the_clips_frames_within_its_delay(quality, is_fitted):
    layer = nlm.DenoiseVideo(quality)
    clip = noisy(pan(1, frames=layer.delay + 4, size=(24, 32)), 0.08)
    layer = layer.fit(clip) if is_fitted else layer
    read, buffer = [], torch.empty_like(clip[0])

    def frames():
        for frame in clip:
            read.append(None)
            yield buffer.copy_(frame)

    outputs, ahead = [], []
    for frame in layer.stream(frames()):
        outputs.append(frame)
        ahead.append(len(read) - len(outputs))
    assert torch.equal(torch.stack(outputs), layer(clip))
    assert layer.delay - is_fitted <= max(ahead) <= layer.delay


@pytest.mark.parametrize("quality", ["fast", "balanced"])
def test_the_stream_holds_no_more_as_it_goes_on(monkeypatch, quality):
    monkeypatch.setattr("torch_nlm.ops.replay._CALLS_BEFORE", 0)  # It records before the count.

    def held():
        gc.collect()
        tensors = (each for each in gc.get_objects() if type(each) is torch.Tensor)
        return sum(
            {
                (s := t.untyped_storage()).data_ptr(): s.nbytes() for t in tensors if t.is_cpu
            }.values()
        )

    scene = pan(0, 1, (32, 32))[0]
    frames = nlm.DenoiseVideo(quality).stream(noisy(scene, 0.08, seed) for seed in range(200))
    early, late = (held() for number, _ in enumerate(frames) if number in (40, 160))
    assert late - early < 2 * scene.nbytes


def test_the_stream_takes_arrays_and_a_change_of_size():
    frames = [frame.permute(1, 2, 0).numpy() for frame in (*CLIP[:3], *CLIP[3:, :, :30])]
    outputs = list(nlm.DenoiseVideo("fast").stream(frames, channel_axis=-1))
    assert np.array_equal(outputs[:3], fast(np.stack(frames[:3]), channel_axis=-1))
    assert np.array_equal(outputs[3:], fast(np.stack(frames[3:]), channel_axis=-1))


def test_a_fit_is_kept_and_used():
    layer = nlm.DenoiseVideo("fast").fit([(CLIP[None], "label")])
    loaded = nlm.DenoiseVideo("fast")
    loaded.load_state_dict(layer.state_dict())
    output = layer(CLIP)
    assert torch.equal(loaded(CLIP), output)
    assert torch.equal(pickle.loads(pickle.dumps(layer))(CLIP), output)
    assert psnr(output, CLEAN) > psnr(fast(CLIP), CLEAN) - 0.3
    louder = noisy(CLEAN, 0.2)
    assert psnr(layer(louder), CLEAN) < psnr(fast(louder), CLEAN) - 3
    assert psnr(layer(louder, 0.2), CLEAN) > psnr(fast(louder), CLEAN) - 0.5


def test_layouts():
    expected, grey = fast(CLIP), fast(CLIP[:, :1])
    assert torch.equal(fast(torch.stack([CLIP.flip(0), CLIP]))[1], expected)
    assert torch.equal(fast(CLIP.movedim(1, -1), channel_axis=-1).movedim(-1, 1), expected)
    assert torch.equal(fast(CLIP.transpose(0, 1), channel_axis=0).transpose(0, 1), expected)
    assert np.array_equal(fast(CLIP.numpy()), expected.numpy())
    assert torch.equal(fast(CLIP[:, 0]), grey[:, 0])
    assert torch.equal(fast(CLIP[None, :, 0], channel_axis=None)[0], grey[:, 0])


@pytest.mark.parametrize("dtype", [torch.uint8, torch.int16, torch.bfloat16, torch.float64])
def test_types(dtype):
    x = (255 * CLIP).clamp(0, 255).round().to(dtype)
    output = fast(x)
    assert output.dtype == dtype
    assert (output.float() - fast(x.float()).clamp(0, 255)).abs().mean() < 0.5


@pytest.mark.parametrize("unit", [2.0**-60, 2.0**60])
def test_units_do_not_matter(unit):
    assert_close(fast(CLIP * unit) / unit, fast(CLIP), 1e-6)


@pytest.mark.parametrize("quality", QUALITIES)
@pytest.mark.parametrize("shape", [(0, 1, 8, 8), (3, 1, 1, 1), (4, 2, 3, 70), (13, 5, 9, 5)])
def test_small_clips(quality, shape):
    x = 0.5 + 0.1 * randn(*shape)
    output = nlm.denoise_video(x, quality=quality)
    assert output.shape == shape
    assert (output - 0.5).square().sum() <= (x - 0.5).square().sum() + 1e-6


@pytest.mark.parametrize("quality", QUALITIES)
def test_without_noise_nothing_changes(quality):
    constant = torch.full((4, 1, 20, 20), 0.3)
    assert_close(nlm.denoise_video(constant, quality=quality), constant, 1e-7)
    assert_close(nlm.denoise_video(CLIP[:3], 0, quality=quality), CLIP[:3], 1e-5)
    assert torch.equal(nlm.denoise_video(CLIP[:3], strength=0, quality=quality), CLIP[:3])


def test_strength_removes_more_or_less():
    less, usual, more = ((fast(CLIP, strength=each) - CLIP).std() for each in (0.6, 1, 2))
    assert less < 0.9 * usual < 0.9 * more


@pytest.mark.parametrize("quality", QUALITIES)
def test_masked_pixels_stay_and_reach_no_other(quality):
    mask = torch.zeros_like(CLIP[:, 0], dtype=torch.bool)
    mask[2, 10:25, 20:40] = mask[4] = True
    spoilt = [CLIP.masked_fill(mask[:, None], value) for value in (1e4, torch.nan)]
    by_mask = nlm.denoise_video(spoilt[0], mask=mask, quality=quality)
    by_nan = nlm.denoise_video(spoilt[1], quality=quality)
    assert torch.equal(by_nan.isnan(), spoilt[1].isnan())
    assert_close(by_mask, by_nan.nan_to_num(1e4), 1e-6)
    assert psnr(by_mask[:2], CLEAN[:2]) > psnr(nlm.denoise(CLIP[:2], quality=quality), CLEAN[:2])


def test_sigma_in_every_form():
    expected = fast(CLIP, 0.08)
    for shape in [(), (6,), (42, 51), (6, 42, 51), (6, 3, 1, 1)]:
        assert psnr(fast(CLIP, torch.full(shape, 0.08)), expected) > 60


@pytest.mark.parametrize("quality", QUALITIES)
def test_gradients_reach_the_neighbours(quality):
    x = CLIP[:3, :1, :24, :24].clone().requires_grad_()
    output = nlm.denoise_video(x, quality=quality)
    output[1].sum().backward()
    assert psnr(output, nlm.denoise_video(x.detach(), quality=quality)) > 55
    shares = x.grad.sum((1, 2, 3)) / output[1].numel()
    # A frame keeps most of its own light, so its neighbours weigh little in its total.
    assert abs(shares.sum() - 1) < 0.05 and shares.min() > 0.05


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ({"x": CLIP[0, 0]}, ValueError, "axes for time"),
        ({"x": CLIP.movedim(1, -1)}, ValueError, "channel_axis=-1"),
        ({"x": CLIP[0].movedim(0, -1).numpy()}, ValueError, "channel_axis=-1"),
        ({"x": CLIP > 0}, TypeError, "real floats or integers"),
        ({"x": list(CLIP)}, TypeError, "torch.Tensor"),
        ({"sigma": torch.ones(5)}, ValueError, "sigma must"),
        ({"sigma": -1}, ValueError, "sigma"),
        ({"mask": torch.ones(7, 7, dtype=torch.bool)}, ValueError, "mask must"),
        ({"quality": "good"}, ValueError, "quality"),
        ({"noise": "pink"}, ValueError, "noise"),
        ({"strength": -1}, ValueError, "strength"),
    ],
)
def test_bad_arguments(arguments, error, cause):
    with pytest.raises(error, match=cause):
        nlm.denoise_video(**{"x": CLIP} | arguments)


def test_a_stream_takes_a_mask_with_each_frame():
    x = 0.5 + 0.1 * randn(4, 1, 32, 32)
    masks = randn(4, 1, 32, 32, seed=1) > 1
    module = nlm.DenoiseVideo("fast")
    streamed = torch.stack(list(module.stream(zip(x, masks, strict=True))))
    assert streamed[masks].equal(x[masks]) and streamed.equal(module(x, mask=masks))


def test_a_module_for_pictures_lends_its_fit_to_one_for_video():
    x = 0.5 + 0.1 * randn(4, 1, 64, 64)
    too_faint = nlm.Denoise("fast").fit(x, 0.001)
    assert nlm.DenoiseVideo.like(too_faint)(x).std() > 0.09
    assert nlm.DenoiseVideo.like(nlm.Denoise("fast"))(x).std() < 0.02
