"""A video keeps all that it holds, or its result names what it lost."""

import os
import struct
import sys
from fractions import Fraction

import av
import numpy as np
import pytest
import torch
from files import videos
from files.helpers import rms
from files.videos import frames, save

import torch_nlm as nlm
from torch_nlm.cli import main
from torch_nlm.files import denoise_files
from torch_nlm.files.video import writing

QUICK = {"denoiser": nlm.NLM(3, 3), "sigma": 3}


def run(source, suffix=None, **options):
    output = source.with_name(f"out{suffix or source.suffix}")
    (result,) = denoise_files(source, output, **QUICK | options)
    return result, output


def kept(source, suffix=None, **options):
    result, output = run(source, suffix, **options)
    assert (result.error, result.warnings) == (None, ())
    return output


def of_video(path, name):
    with av.open(str(path)) as file:
        return getattr(file.streams.video[0], name)


# By suffix: the codecs for pictures, and those for sound.
GRID = {
    ".mp4": ("libx264 libx265 mpeg4 libvpx-vp9 libsvtav1", "aac ac3 libopus libmp3lame flac"),
    ".mov": ("libx264 libx265 prores_ks mjpeg png", "aac alac pcm_s16le pcm_s24be"),
    ".mkv": ("libx264 libx265 ffv1 libvpx-vp9 mpeg2video", "aac flac ac3 libopus pcm_s16le"),
    ".webm": ("libvpx libvpx-vp9 libsvtav1", "libopus"),
    ".avi": ("mpeg4 mjpeg libx264 ffv1 rawvideo huffyuv", "pcm_s16le libmp3lame ac3 mp2 aac eac3"),
    ".ts": ("libx264 libx265 mpeg2video", "aac mp2 ac3"),
    ".m2ts": ("libx264", "ac3 pcm_bluray"),
    ".y4m": ("rawvideo", ""),
}
FORMATS = {"prores_ks": "yuv422p10le", "mjpeg": "yuvj420p", "png": "rgb24", "huffyuv": "yuv422p"}
RATES = (25, 50, 24, Fraction(30000, 1001), Fraction(24000, 1001))
TIMES = (range(6), range(20), (0, 1, 2, 9, 10, 14), range(0, 12, 2))


def random_video(folder, rng):
    def one_of(choices):
        return choices[rng.integers(len(choices))]

    def tag(file, video):
        if rng.random() < 0.5:
            video.codec_context.sample_aspect_ratio = one_of([Fraction(4, 3), Fraction(10, 11)])
        if rng.random() < 0.4:
            video.set_display_rotation(one_of([90, 180, -90]))
        if rng.random() < 0.5:
            video.codec_context.color_trc = one_of([1, 18])
        if rng.random() < 0.5:
            file.metadata["title"] = "Ünï; \\ title"
        for audio in file.streams.audio:
            audio.metadata["language"] = one_of(["fin", "und"])

    suffix = one_of(list(GRID))
    codec, sound = one_of(GRID[suffix][0].split()), one_of([None, *GRID[suffix][1].split()])
    timing = {"rate": one_of(RATES), "times": one_of(TIMES)}
    format = FORMATS.get(codec, "yuv420p")
    return save(folder / f"in{suffix}", codec, format, sound=sound, prepare=tag, **timing)


@pytest.mark.parametrize("seed", range(160))
def test_an_output_keeps_everything_or_its_result_names_the_loss(tmp_path, seed):
    rng = np.random.default_rng(seed)
    source = random_video(tmp_path, rng)
    suffix = str(rng.choice(list(GRID))) if seed % 2 else source.suffix
    result, output = run(source, suffix)
    if suffix == source.suffix:
        assert (result.error, result.warnings) == (None, ())
    if result.error:
        assert not output.exists()
        assert "audio stream" in result.error or "can't hold" in result.error
        return
    before, after = videos.contents(source), videos.contents(output)
    tolerances = {"frames": 0.0021, "start of its audio": 0.0021, "seconds of sound": 0.05}
    for name, old in before.items():
        expected = pytest.approx(old, abs=tolerances[name]) if name in tolerances else old
        is_unspecified = name == "color_trc" and old == 2
        assert after[name] == expected or is_unspecified or name in "".join(result.warnings), name


@pytest.mark.parametrize("suffix", [".mp4", ".mkv", ".avi"])
def test_a_last_frame_that_is_held_keeps_its_length(tmp_path, suffix):
    output = kept(save(tmp_path / "in.mp4", last=50), suffix)
    with av.open(str(output)) as file:
        assert file.duration / av.time_base == pytest.approx(54 / 25, abs=0.002)


@pytest.mark.parametrize(
    ("codec", "options"), [("libx264", {"bf": "0"}), ("libsvtav1", {}), ("mpeg4", {})]
)
def test_the_empty_chunks_of_an_avi_take_time(tmp_path, codec, options):
    times = (0, 1, 2, 9, 10, 14)
    output = kept(save(tmp_path / "in.avi", codec, times=times, options=options), ".mkv")
    assert [25 * frame.time for frame in frames(output)] == pytest.approx(times)


def test_uneven_times_in_y4m_are_evened_and_named(tmp_path):
    result, output = run(save(tmp_path / "in.mp4", times=(0, 1, 2, 3, 15, 16, 17)), ".y4m")
    assert "the times of its frames" in result.warnings[0]
    assert (len(frames(output)), of_video(output, "average_rate")) == (7, Fraction(7 * 25, 18))


@pytest.mark.parametrize(("codec", "decoder"), [("libvpx-vp9",) * 2, ("libvpx",) * 2])
@pytest.mark.parametrize("suffix", [".webm", ".mkv"])
def test_alpha_beside_the_frames_is_kept(tmp_path, codec, decoder, suffix):
    source = save(tmp_path / "in.webm", codec, "yuva420p", options={"auto-alt-ref": "0"})
    alpha = frames(kept(source, suffix), decoder)[-1].to_ndarray(format="rgba")[..., 3]
    assert rms(alpha, videos.picture((64, 96), 0)[..., 3]) < 3
    assert "can't hold yuva420p" in run(source, ".ts")[0].error


@pytest.mark.parametrize("ratio", [Fraction(4, 3), Fraction(10, 11), Fraction(64, 45)])
@pytest.mark.parametrize("suffix", [".mkv", ".webm", ".avi", ".y4m", ".mov"])
def test_the_aspect_is_kept_where_only_the_container_can_hold_it(tmp_path, suffix, ratio):
    def widen(_, video):
        video.codec_context.sample_aspect_ratio = ratio

    output = kept(save(tmp_path / "in.mp4", prepare=widen), suffix, codec="lossless")
    assert of_video(output, "sample_aspect_ratio") == ratio


@pytest.mark.parametrize(
    ("codec", "suffix"),
    [(None, ".mp4"), (None, ".ts"), ("libx264", ".mkv"), ("libsvtav1", ".webm")],
)
def test_hdr_levels_are_kept(tmp_path, codec, suffix):
    settings = f"{videos.QUIET_X265}:transfer=smpte2084:{videos.HDR}:max-cll=1000,400"
    source = save(tmp_path / "in.mp4", "libx265", "yuv420p10le", options={"x265-params": settings})
    first = frames(kept(source, suffix, codec=codec))[0]
    ratios = struct.iter_unpack("2i", bytes(first.side_data["MASTERING_DISPLAY_METADATA"])[:80])
    expected = [0.68, 0.32, 0.265, 0.69, 0.15, 0.06, 0.3127, 0.329, 0.0001, 1000]
    assert [top / bottom for top, bottom in ratios] == pytest.approx(expected, abs=1e-4)
    assert struct.unpack("2I", bytes(first.side_data["CONTENT_LIGHT_LEVEL"])) == (1000, 400)
    assert "HDR mastering display" in run(source, ".y4m")[0].warnings[0]


@pytest.mark.parametrize(
    ("codec", "format", "profile", "size"),
    [
        ("prores_ks", "yuv422p10le", "proxy", (64, 96)),
        ("prores_ks", "yuv422p10le", "hq", (64, 96)),
        ("prores_ks", "yuva444p10le", "4444", (64, 96)),
        ("prores_ks", "yuv444p10le", "4444xq", (64, 96)),
        ("dnxhd", "yuv422p", "dnxhr_lb", (128, 256)),
        ("dnxhd", "yuv422p10le", "dnxhr_hqx", (128, 256)),
        ("libx264", "yuv420p", "baseline", (64, 96)),
        ("libx264", "yuv420p", "main", (64, 96)),
    ],
)
def test_the_profile_is_kept(tmp_path, codec, format, profile, size):
    source = save(tmp_path / "in.mov", codec, format, size=size, options={"profile": profile})
    output = kept(source)
    for name in ("profile", "codec_tag", "pix_fmt"):
        assert of_video(output, name) == of_video(source, name)
    old, new = (frames(each)[0].to_ndarray(format="rgba") for each in (source, output))
    assert rms(new[..., 3], old[..., 3]) < 1


def test_dnxhd_keeps_its_nominal_bit_rate(tmp_path):
    settings = {"size": (720, 1280), "times": [0], "options": {"b": "90M"}}
    source = save(tmp_path / "in.mov", "dnxhd", "yuv422p", **settings)
    assert of_video(kept(source), "bit_rate") == of_video(source, "bit_rate")


@pytest.mark.parametrize(
    ("name", "codec", "tag"), [("in.mov", "libx265", "hvc1"), ("in.avi", "mpeg4", "XVID")]
)
def test_the_codecs_tag_is_kept(tmp_path, name, codec, tag):
    def prepare(_, video):
        video.codec_context.codec_tag = tag

    assert of_video(kept(save(tmp_path / name, codec, prepare=prepare)), "codec_tag") == tag


def test_keyframes_only_stay_so_and_lossless_stays_lossless(tmp_path):
    source = save(tmp_path / "in.mp4", options={"g": "1"})
    assert all(frame.key_frame for frame in frames(kept(source)))
    source = save(tmp_path / "in.mp4", options={"qp": "0"})
    output = kept(source, sigma=0)
    assert np.array_equal(*(frames(each)[-1].to_ndarray() for each in (source, output)))


def test_a_phones_tags_are_kept(tmp_path):
    tags = {
        "com.apple.quicktime.location.ISO6709": "+10.0000+020.0000/",
        "com.apple.quicktime.model": "A phone",
    }

    def prepare(file, video):
        file.metadata.update(tags)
        video.metadata.update(handler_name="Core Media Video", timecode="01:02:03:04")

    source = save(tmp_path / "in.mov", muxer={"movflags": "use_metadata_tags"}, prepare=prepare)
    with av.open(str(kept(source))) as file:
        assert tags.items() <= file.metadata.items()
        assert file.streams.video[0].metadata["handler_name"] == "Core Media Video"
        assert [each.metadata["timecode"] for each in file.streams.data] == ["01:02:03:04"]
    assert "tag com.apple.quicktime.model" in run(source, ".avi")[0].warnings[0]


def test_a_cover_and_attachments_are_kept_or_named(tmp_path):
    def attach(file, _):
        file.add_attachment("cover.png", "image/png", videos.cover())
        file.add_attachment("a.ttf", "font/ttf", b"glyphs")

    def cover_of(path):
        with av.open(str(path)) as file:
            assert file.streams.video[1].disposition & av.stream.Disposition.attached_pic
            return bytes(next(file.demux(video=1)))

    source = save(tmp_path / "in.mkv", prepare=attach)
    with av.open(str(kept(source))) as file:
        assert [each.data for each in file.streams.attachments] == [b"glyphs"]
    result, as_mp4 = run(source, ".mp4")
    assert cover_of(tmp_path / "out.mkv") == cover_of(as_mp4) == videos.cover()
    assert "attachment stream (a.ttf)" in result.warnings[0]
    assert cover_of(kept(as_mp4.rename(tmp_path / "in.mp4"), ".mkv")) == videos.cover()
    assert "cover stream" in run(source, ".ts")[0].warnings[0]


def test_subtitles_flags_and_the_stereo_layout_are_kept(tmp_path):
    def prepare(file, video):
        video.metadata["stereo_mode"] = "left_right"
        file.streams.audio[0].disposition = av.stream.Disposition.comment
        line = av.Packet(b"Hello")
        line.stream = file.add_mux_stream("subrip", time_base=Fraction(1, 1000))
        line.stream.disposition = av.stream.Disposition.forced
        line.time_base, line.pts, line.dts, line.duration = Fraction(1, 1000), 50, 50, 100
        return [line]

    with av.open(str(kept(save(tmp_path / "in.mkv", sound="flac", prepare=prepare)))) as file:
        assert [each.disposition.name for each in file.streams][1:] == ["comment", "forced"]
        assert file.streams.video[0].metadata["stereo_mode"] == "left_right"
        line = next(file.demux(subtitles=0))
        assert (bytes(line), line.pts, line.duration) == (b"Hello", 50, 100)


def test_a_data_stream_is_kept_where_the_container_holds_it(tmp_path):
    def telemetry(file, _):
        packet = av.Packet(b"\x06\x0e+4 a position")
        packet.stream, packet.time_base = file.add_data_stream("klv"), Fraction(1, 25)
        packet.pts = packet.dts = 1
        return [packet]

    source = save(tmp_path / "in.ts", prepare=telemetry)
    with av.open(str(kept(source))) as file:
        assert bytes(next(file.demux(data=0))) == b"\x06\x0e+4 a position"
    assert "data stream" in run(source, ".mkv")[0].warnings[0]


@pytest.mark.parametrize("is_grey", [True, False])
def test_a_palette_stays_if_it_is_grey_and_otherwise_becomes_rgb(tmp_path, is_grey):
    palette = np.full((256, 4), 255, "u1")
    palette[:, 1 : 4 if is_grey else 3] = np.arange(256)[::-1, None]

    def make_frame(rgba):
        return av.VideoFrame.from_ndarray((rgba[..., 0].copy(), palette), "pal8")

    source = save(tmp_path / "in.avi", "rawvideo", "pal8", make_frame=make_frame)
    old, new = frames(source)[-1], frames(kept(source, sigma=0))[-1]
    assert new.format.name == ("pal8" if is_grey else "bgr24")
    assert np.array_equal(new.to_ndarray(format="rgb24"), old.to_ndarray(format="rgb24"))


def test_full_range_is_not_rescaled_for_another_codec(tmp_path):
    source = save(tmp_path / "in.avi", "mjpeg", "yuvj420p", size=(47, 63))
    for suffix in (".mkv", ".mp4"):
        old, new = frames(source)[0], frames(kept(source, suffix, codec="lossless", sigma=0))[0]
        assert np.array_equal(new.to_ndarray(format="gray"), old.to_ndarray(format="gray"))


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's scheduler")
def test_writing_av1_leaves_the_threads_priority_alone(tmp_path):
    kept(save(tmp_path / "in.mp4"), codec="libsvtav1")
    assert os.sched_getscheduler(0) == os.SCHED_OTHER


@pytest.mark.parametrize("codec", ["libx264", "mpeg2video"])
def test_a_broadcast_that_starts_between_keyframes_is_taken(tmp_path, codec):
    source = save(tmp_path / "in.ts", codec, times=range(30), options={"g": "10", "bf": "0"})
    with av.open(str(source)) as file:
        start = [packet.pos for packet in file.demux() if packet.size][4]
    source.write_bytes(source.read_bytes()[start:])
    assert len(frames(kept(source))) == 20


@pytest.mark.parametrize("suffix", GRID)
def test_a_video_that_starts_with_black_frames_keeps_its_codec(tmp_path, suffix):
    levels = iter([0, 0, 1, 1, 1])

    def faded(rgba):
        return av.VideoFrame.from_ndarray(rgba * next(levels), "rgba")

    codec, sounds = GRID[suffix][0].split()[0], GRID[suffix][1].split()
    source = save(tmp_path / f"in{suffix}", codec, sound=next(iter(sounds), None), make_frame=faded)
    assert of_video(kept(source), "name") == of_video(source, "name")


def test_recordings_that_were_joined_are_named_as_such(tmp_path):
    source = save(tmp_path / "in.ts", "mpeg2video")
    source.write_bytes(2 * source.read_bytes())
    assert "recordings were joined" in run(source)[0].error


def test_a_video_is_denoised_in_place_once(tmp_path):
    source = save(tmp_path / "in.mkv", "ffv1", sound="aac")
    expected = kept(source).read_bytes()
    (tmp_path / "out.mkv").unlink()
    for status in ("done", "resumed"):
        (result,) = denoise_files(tmp_path, tmp_path, video=True, overwrite=True, **QUICK)
        assert (result.status, source.read_bytes()) == (status, expected)


def _skipping_some_sound(copy):
    return lambda self, packet, index: packet.pts != 20 * 1024 and copy(self, packet, index)


def _blanking_later_frames(encode):
    def spoilt(self, frame):
        if frame is not None and frame.pts > 2:
            frame.planes[0].update(bytes(frame.planes[0].buffer_size))
        encode(self, frame)

    return spoilt


@pytest.mark.parametrize(
    ("method", "fault", "named"),
    [
        ("copy", _skipping_some_sound, "all of its audio stream"),
        ("_mux_encoded", _blanking_later_frames, "the values that were written"),
    ],
)
def test_a_draft_that_differs_never_gets_its_name(tmp_path, monkeypatch, method, fault, named):
    source = save(tmp_path / "in.mp4", times=range(20), sound="aac")
    monkeypatch.setattr(writing.Writer, method, fault(getattr(writing.Writer, method)))
    result, output = run(source)
    assert named in result.error
    assert not output.exists()


@pytest.mark.parametrize("format", ["yuv420p", "yuv422p10le", "bgr0"])
@pytest.mark.parametrize("samples", ["rgb24", "gray", "floats", "rgb48le", "the video"])
def test_a_fit_on_a_videos_pictures_applies_to_the_video(tmp_path, format, samples):
    def still(rgba):
        rgba[..., 3] = 255
        return av.VideoFrame.from_ndarray(rgba, "rgba")

    def errors(path):
        every = np.stack([frame.to_ndarray(format="rgb24") for frame in frames(path)])
        return every.astype(float).std(0).mean()  # The scene is still, so only noise varies.

    source = save(tmp_path / "in.mkv", "ffv1", format, make_frame=still)
    if samples == "the video":
        assert main(["fit", str(source), "-o", str(tmp_path / "fit.pt"), "--quality", "fast"]) == 0
        fit = nlm.Denoise("fast")
        fit.load_state_dict(torch.load(tmp_path / "fit.pt"))
    else:
        exported = "rgb24" if samples == "floats" else samples
        pictures = np.stack([np.atleast_3d(f.to_ndarray(format=exported)) for f in frames(source)])
        pictures = pictures / np.float32(255) if samples == "floats" else pictures
        fit = nlm.Denoise("fast").fit(pictures, channel_axis=-1)
    result, output = run(source, denoiser=fit, sigma=None)
    if (format, samples) == ("bgr0", "gray"):
        assert "must have 1 channels" in result.error
        return
    assert (result.error, result.warnings) == (None, ())
    assert errors(output) < 0.4 * errors(source)
    means = [frames(each)[2].to_ndarray(format="rgb24").mean((0, 1)) for each in (source, output)]
    assert means[1] == pytest.approx(means[0], abs=0.3)


def test_a_fit_for_other_noise_is_named(tmp_path):
    fit = nlm.Denoise("fast").fit((120 + 25 * torch.randn(3, 96, 96)).byte())
    result, _ = run(save(tmp_path / "in.mkv", "ffv1"), denoiser=fit, sigma=None)
    assert "doesn't match the fit" in result.warnings[0]
