"""What time gains over single frames, and that it does no harm where it has nothing to give."""

import functools

import numpy as np
import pytest
import torch
from support import noisy, randn
from video.clips import pan, psnrs

import torch_nlm as nlm

SIGMA = 0.08
LEVELS = pytest.mark.parametrize("quality", ["fast", "balanced"])


def gains(x, clean, quality="fast", **options):
    """For each frame, in dB."""
    alone = nlm.denoise(x, quality=quality)
    return psnrs(nlm.denoise_video(x, quality=quality, **options), clean) - psnrs(alone, clean)


def scene(speed):
    """The middle frame is the same at any speed."""
    return pan(speed, size=(96, 192), name="astronaut", left=160 - 4 * speed).mean(1, keepdim=True)


@functools.cache
def gain_at(speed, quality):
    return gains(noisy(scene(speed), SIGMA), scene(speed), quality).mean()


@LEVELS
@pytest.mark.parametrize("speed", [8, 20])
def test_a_pan_keeps_most_of_a_still_scenes_gain(quality, speed):
    assert gain_at(speed, quality) > 0.7 * gain_at(0, quality) > 2


def test_each_level_beats_the_one_below():
    fine = pan(1, frames=8, size=(128, 160), name="astronaut", top=30).mean(1, keepdim=True)
    clean = fine[..., ::2, ::2]
    x = noisy(clean, SIGMA)
    fast, balanced, best = (
        psnrs(nlm.denoise_video(x, quality=quality), clean).mean()
        for quality in ("fast", "balanced", "best")
    )
    assert fast + 0.3 < balanced < best


@LEVELS
def test_a_still_scene_hardly_flickers(quality):
    x = noisy(pan(0, frames=12), SIGMA)
    together, alone = nlm.denoise_video(x, quality=quality), nlm.denoise(x, quality=quality)
    assert together.diff(dim=0).std() < alone.diff(dim=0).std() / 3


def cuts():
    return torch.cat([pan(1, 4), pan(0, 1, name="brick"), pan(2, 4, name="moon")])


def flash():
    clip = pan(1)
    clip[4] = 1.4 * clip[4] + 0.1
    return clip


def fade():
    return pan(1) * torch.linspace(1, 0.2, 9).view(-1, 1, 1, 1)


def dissolve():
    return torch.lerp(pan(1), pan(0, name="brick"), torch.linspace(0, 1, 9).view(-1, 1, 1, 1))


def occlusion():
    clip = pan(0)
    for t, frame in enumerate(clip):
        frame[:, 30:70, 11 * t : 11 * t + 36] = pan(0, 1, (40, 36), "gravel")[0]
    return clip


def jumps():
    return torch.cat([pan(0, 1, top=top) for top in (0, 200, 60, 330, 120, 250)])


@LEVELS
@pytest.mark.parametrize("make", [cuts, flash, fade, dissolve, occlusion, jumps])
def test_no_frame_is_worse_than_alone(make, quality):
    assert gains(noisy(make(), SIGMA), make(), quality).min() > -0.1


@pytest.mark.parametrize("quality", ["fast", "balanced", "best"])
def test_one_frame_is_denoised_as_a_picture(quality):
    x = noisy(pan(0, 1, (50, 67), "astronaut"), SIGMA)
    assert torch.allclose(
        nlm.denoise_video(x, quality=quality), nlm.denoise(x, quality=quality), atol=1e-5
    )


@LEVELS
@pytest.mark.parametrize(("side", "sigmas"), [(2, 6), (3, 4), (5, 3), (12, 1)])
def test_an_event_of_one_frame_keeps_its_height_and_leaves_no_ghost(quality, side, sigmas):
    scene = pan(0, name="moon")
    spots = torch.zeros(scene.shape[2:], dtype=torch.bool)
    for row, column in [(17, 21), (60, 42), (26, 87), (71, 100)]:
        spots[row : row + side, column : column + side] = True
    x = noisy(scene, SIGMA)
    x[4] += sigmas * SIGMA * spots
    found = (nlm.denoise_video(x, quality=quality) - scene)[:, 0]
    heights, alone = found[:, spots].mean(1), (nlm.denoise(x[4], quality=quality) - scene[4])[0]
    if side > 2:
        assert heights[4] > 0.9 * alone[spots].mean()
    else:  # The check works at half the resolution, so it spreads this event's light a little.
        around = torch.max_pool2d(spots[None].float(), 3, 1, 1)[0] > 0
        assert found[4, around].sum() > 0.9 * sigmas * SIGMA * spots.sum()
        assert heights[4] > 0.75 * alone[spots].mean()
    assert heights[[3, 5]].abs().max() < 0.07 * sigmas * SIGMA


@pytest.mark.parametrize(
    "sigmas",
    [torch.linspace(0.05, 0.09, 9), torch.tensor([0.08] * 4 + [0.05] * 5)],
    ids=["ramp", "step"],
)
def test_a_change_of_gain_is_followed(sigmas):
    clean = pan(1)
    x = clean + sigmas.view(-1, 1, 1, 1) * randn(*clean.shape)
    assert (gains(x, clean) - gains(x, clean, sigma=sigmas)).mean() > -0.15


def test_noise_is_measured_anew_when_it_sets_in():
    clean = pan(1)
    x = torch.cat([noisy(clean[:3], 0.002), noisy(clean[3:], SIGMA)])
    assert gains(x, clean)[3:].min() > 1.5


def fixed_pattern(clean, share):
    return noisy(clean, SIGMA * (1 - share) ** 0.5) + SIGMA * share**0.5 * randn(
        *clean.shape[1:], seed=9
    )


@LEVELS
@pytest.mark.parametrize(("share", "least"), [(0.15, 1), (0.5, 0.3), (1, -0.1)])
def test_a_fixed_pattern_is_still_removed(quality, share, least):
    assert gains(fixed_pattern(pan(0), share), pan(0), quality).min() > least


@LEVELS
def test_copies_of_a_frame_are_no_evidence(quality):
    """They give about what the distinct frames alone would."""
    clean = pan(2, frames=4)
    x = noisy(clean, SIGMA)
    tripled = gains(*(each.repeat_interleave(3, 0) for each in (x, clean)), quality)
    assert tripled.min() > 0.5 and tripled.mean() > gains(x, clean, quality).mean() - 1


def correlated(clean):
    draw = randn(*clean.shape[:2], clean.shape[2] + 1, clean.shape[3] + 1)
    return clean + 0.1 * torch.nn.functional.avg_pool2d(draw, 2, 1)


KINDS = {
    "photons": lambda x: torch.poisson(30 * x, torch.Generator().manual_seed(0)) / 30,
    "clipped": lambda x: noisy(x, 0.12).clamp(0, 1),
    "correlated": correlated,
    "uneven": lambda x: x + torch.linspace(0.03, 0.13, x.shape[-1]) * randn(*x.shape),
    "by channel": lambda x: x + torch.tensor([0.12, 0.04, 0.08]).view(3, 1, 1) * randn(*x.shape),
}


@pytest.mark.parametrize("kind", KINDS)
def test_other_noise_gains_too(kind):
    clean = pan(2, name="astronaut")
    assert gains(KINDS[kind](clean), clean).mean() > 1.5


def test_grey_as_colour_gains_as_grey():
    x, clean = (each.repeat(1, 3, 1, 1) for each in (noisy(scene(0), SIGMA), scene(0)))
    assert gains(x, clean).mean() > gain_at(0, "fast") - 0.5


def test_a_clean_clip_is_left_about_alone():
    clean = pan(3, name="astronaut")
    assert psnrs(nlm.denoise_video(clean), clean).min() > 42


def test_registration_that_smooths_each_frames_noise_differently_ends_no_shot():
    clean = scene(0)[:, :, :64, :64]
    x = noisy(clean, 2 * SIGMA)
    for frames in (clean, x):
        frames[1::2] = (frames[1::2] + frames[1::2].roll(1, -1)) / 2
        frames[1::2] = (frames[1::2] + frames[1::2].roll(1, -2)) / 2
    assert gains(x, clean).min() > 1


def test_noise_from_before_a_codec_goes_nearly_as_with_the_best_sigma():
    pytest.importorskip("av")
    from simulator.compression import through_codec

    clean = pan(1, frames=10, size=(96, 128))
    frames = (255 * noisy(clean, 0.03)).round().clamp(0, 255).byte().permute(0, 2, 3, 1).numpy()
    x = torch.tensor(through_codec(frames, "libx264", crf="23")).permute(0, 3, 1, 2) / 255
    by_hand = max(psnrs(nlm.denoise_video(x, s), clean).mean() for s in (0.025, 0.035, 0.05))
    assert psnrs(nlm.denoise_video(x), clean).mean() > by_hand - 1


def test_no_frame_of_a_registered_movie_is_left_as_it_came():
    clean = 0.2 + 0.6 * pan(0, frames=12, size=(64, 64), name="moon")
    noise = 0.08 * randn(*clean.shape)
    # Registration shifts two frames in three by half a pixel, which smooths their noise.
    shifted = (noise + noise.roll(1, 2)) / 2
    shifted = (shifted + shifted.roll(1, 3)) / 2
    x = clean + torch.where(torch.arange(12).view(-1, 1, 1, 1) % 3 == 0, noise, shifted)
    assert (psnrs(nlm.denoise_video(x), clean) - psnrs(x, clean)).min() > 5


def test_the_frame_before_a_key_frame_is_not_taken_for_a_fall_in_gain():
    clean = scene(0)[:6]
    noise = SIGMA * randn(2, *clean.shape[1:]).repeat_interleave(3, 0)
    noise[2] = (noise[2] + noise[2].roll(1, -1)) / 2  # The codec has carried it, and smoothed it.
    x = clean + noise
    told = psnrs(nlm.denoise_video(x, SIGMA, quality="fast"), clean)
    assert (psnrs(nlm.denoise_video(x, quality="fast"), clean) - told)[2] > -0.3


@pytest.mark.parametrize("speed", [0, 2])
@pytest.mark.parametrize(("side", "sigma"), [(3, 0.01), (5, 0.03)])
def test_a_texture_that_looks_like_correlated_noise_is_kept(speed, side, sigma):
    field = randn(1, 110, 130, seed=7)
    for _ in range(2):
        field = torch.nn.functional.avg_pool2d(field, side, 1)
    field = 0.5 + 0.12 * field / field.std()
    clean = torch.stack([field[:, :96, speed * t : speed * t + 96] for t in range(8)])
    x = noisy(clean, sigma)
    blind, told = (nlm.denoise_video(x, each, quality="fast") for each in (None, sigma))
    assert psnrs(blind, clean).mean() > psnrs(told, clean).mean() - 1 > psnrs(x, clean).mean() + 2


def test_a_lone_faint_frame_between_cuts_does_as_well_as_a_picture():
    rows, columns = torch.meshgrid(torch.arange(96.0), torch.arange(128.0), indexing="ij")
    faint = (0.5 + 0.04 * (rows / 4).sin() * (columns / 5).cos())[None, None]
    clean = torch.cat([pan(0, 1), faint, pan(0, 1, name="brick")])
    assert gains(noisy(clean, 0.1), clean)[1] > -0.05


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("edges", ["smooth", "speckled"])
def test_small_bright_cells_are_not_read_as_noise_at_the_cost_of_a_spike(edges, seed):
    rng, places = np.random.default_rng(seed), np.indices((96, 96))
    side = 32 if edges == "smooth" else 1
    centres = rng.uniform(13, 19, (2, 96 // side, 96 // side)).repeat(side, 1).repeat(side, 2)
    cells = ((places % 32 - centres) ** 2).sum(0) < 25
    course = (np.arange(16) == 9)[:, None, None]
    x = np.float32(cells * (6 + 1.4 * course) + rng.standard_normal((16, 96, 96)))
    clips = nlm.denoise_video(x), nlm.denoise_video(x, 1.0), x
    blind, told, before = ((c[9] - c[:5].mean(0))[cells].sum() for c in clips)
    assert blind > 0.8 * told and blind > (0.75 if edges == "smooth" else 0.65) * before


def test_the_photon_noise_of_a_still_scene_is_not_lowered():
    clean = 100 * scene(0) ** 2
    x = torch.poisson(clean, torch.Generator().manual_seed(0))
    told = nlm.denoise_video(x, noise=nlm.noise.PoissonGaussian(1, 0))
    assert (psnrs(nlm.denoise_video(x), clean) - psnrs(told, clean)).mean() > -0.3
