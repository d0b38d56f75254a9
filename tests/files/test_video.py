"""Video files, stacks along time, and folders of frames."""

import json
import signal
import subprocess
import sys
import time
from fractions import Fraction

import av
import nibabel
import numpy as np
import pytest
import tifffile
import torch
from files.helpers import command, contents, error_of, rms, through, visible
from PIL import Image
from support import noisy
from video.clips import pan

import torch_nlm as nlm
from torch_nlm.files import denoise_files

CLEAN = (200 * pan(2, frames=8, size=(64, 80), name="astronaut") + 28).numpy()
NOISY = noisy(torch.tensor(CLEAN), 9).round().clamp(0, 255).byte().numpy()
TIMES = [0, 40, 80, 130, 160, 240, 280, 320]
TAGS = {"colorspace": 9, "color_range": 2, "color_primaries": 9, "color_trc": 16}


def frames_of(pixels, format):
    """With the three channels, shrunk as need be, as its planes."""
    for channels in pixels:
        frame = av.VideoFrame(*channels.shape[:0:-1], format)
        bits = frame.format.components[0].bits
        for plane, values in zip(frame.planes, [*channels, channels[0]], strict=False):
            step = [
                -(-n // m) for n, m in zip(values.shape, (plane.height, plane.width), strict=True)
            ]
            stored(plane, bits)[:] = values[:: step[0], :: step[1]].astype(int) << bits - 8
        yield frame


def stored(plane, bits):
    rows = np.frombuffer(plane, "u1" if bits == 8 else "u2").reshape(plane.height, -1)
    return rows[:, : plane.width]


def planes_of(frames):
    """For each plane, all frames, from 0 to 255."""
    frames = list(frames)
    bits = frames[0].format.components[0].bits
    each = ([stored(plane, bits) / 2 ** (bits - 8) for plane in frame.planes] for frame in frames)
    return [np.stack(plane) for plane in zip(*each, strict=True)]


def decoded(path):
    with av.open(path) as file:
        return list(file.decode(video=0))


def write(path, codec="ffv1", format="yuv420p", pixels=NOISY, times=None, extras=False, **options):
    with av.open(path, "w", options={"movflags": "faststart"}) as file:
        ticks = Fraction(1, 1000 if times else 25)
        stream = file.add_stream(codec, 25, options, time_base=ticks)
        stream.height, stream.width, stream.pix_fmt = *pixels.shape[2:], format
        if extras:
            add_extras(file, stream)
        planar = format if format.startswith(("yuv", "gray", "gbr")) else "gbrp"
        for number, frame in enumerate(frames_of(pixels, planar)):
            frame.pts, frame.time_base = times[number] if times else number, ticks
            file.mux(stream.encode(frame))
        file.mux(stream.encode())
    return path


def add_extras(file, video):
    for tag, value in TAGS.items():
        setattr(video.codec_context, tag, value)
    video.set_display_rotation(90)
    video.codec_context.sample_aspect_ratio = Fraction(4, 3)
    file.metadata["title"] = "A café"
    file.set_chapters(
        [
            {
                "id": 1,
                "start": 0,
                "end": 300,
                "time_base": Fraction(1, 1000),
                "metadata": {"title": "One"},
            }
        ]
    )
    audio, subtitles = file.add_stream("aac", 8000, layout="mono"), None
    audio.metadata["language"] = "fin"
    if file.format.name == "matroska":
        subtitles = file.add_mux_stream("subrip", time_base=Fraction(1, 1000))
    sound = av.AudioFrame.from_ndarray(np.sin(np.arange(3072, dtype="f4"))[None], "fltp", "mono")
    sound.sample_rate, sound.pts = 8000, 0
    file.mux([*audio.encode(sound), *audio.encode()])
    if subtitles is not None:
        line = av.Packet(b"Hello")
        line.stream, line.time_base, line.pts, line.dts, line.duration = (
            subtitles,
            Fraction(1, 1000),
            50,
            50,
            100,
        )
        file.mux(line)


def packets(path, kind):
    with av.open(path) as file:
        return [
            (bytes(p), p.pts * p.time_base)
            for p in file.demux()
            if p.size and p.stream.type == kind
        ]


@pytest.mark.parametrize(
    "format", ["yuv420p", "yuv422p10le", "yuv444p12le", "gray16le", "yuva420p"]
)
def test_planes_are_denoised_as_stored(tmp_path, format):
    source = write(tmp_path / "a.mkv", format=format, pixels=NOISY[..., :63, :79])
    frames = decoded(through(source))
    assert {frame.format.name for frame in frames} == {format}
    before, after = planes_of(decoded(source)), planes_of(frames)
    clean = planes_of(frames_of(CLEAN[..., :63, :79].round(), format))
    assert all(rms(plane, truth) < 4.5 for plane, truth in zip(after[:3], clean, strict=False))
    assert np.array_equal(after[3:], before[3:])


def test_luma_is_what_the_library_gives(tmp_path):
    luma = planes_of(decoded(through(write(tmp_path / "a.mkv"))))[0]
    assert np.array_equal(luma, nlm.denoise_video(NOISY[:, 0], quality="fast"))


@pytest.mark.parametrize(
    ("name", "codec"), [("a.mkv", "ffv1"), ("a.mp4", "libx264"), ("a.mov", "libx265")]
)
def test_all_else_is_kept(tmp_path, name, codec):
    source = write(tmp_path / name, codec, "yuv420p10le", times=TIMES, extras=True)
    output = through(source)
    before, after = decoded(source), decoded(output)
    assert [frame.time for frame in after] == [frame.time for frame in before]
    assert {tag: getattr(after[0], tag) for tag in TAGS} == TAGS
    assert (after[0].rotation, after[0].format.name) == (90, "yuv420p10le")
    assert packets(output, "audio") == packets(source, "audio") != []
    assert packets(output, "subtitle") == packets(source, "subtitle")
    with av.open(output) as file, av.open(source) as original:
        assert file.metadata["title"] == "A café"
        assert [chapter["metadata"] for chapter in file.chapters()] == [{"title": "One"}]
        assert file.streams.audio[0].language == "fin"
        assert (
            file.streams.video[0].sample_aspect_ratio
            == original.streams.video[0].sample_aspect_ratio
        )
        assert file.streams.video[0].name == original.streams.video[0].name


@pytest.mark.parametrize(
    ("name", "codec", "format"),
    [
        ("a.avi", "mpeg4", "yuv420p"),
        ("a.avi", "libx264", "yuv420p"),
        ("a.avi", "mjpeg", "yuvj422p"),
        ("a.avi", "rawvideo", "bgr24"),
        ("a.mp4", "mpeg4", "yuv420p"),
        ("a.mov", "prores_ks", "yuv422p10le"),
        ("a.mov", "png", "rgb24"),
        ("a.webm", "libvpx-vp9", "yuv420p"),
        ("a.ts", "libx264", "yuv420p"),
        ("a.ts", "mpeg2video", "yuv420p"),
        ("a.y4m", "rawvideo", "yuv420p"),
    ],
)
def test_each_file_keeps_its_codec(tmp_path, name, codec, format):
    source = write(tmp_path / name, codec, format)
    before, after = decoded(source), decoded(through(source))
    assert [frame.format.name for frame in after] == [frame.format.name for frame in before]
    for old, new in zip(before, after, strict=True):
        assert rms(new.to_ndarray(format="gray"), old.to_ndarray(format="gray")) < 11
    with av.open(source) as old, av.open(tmp_path / "out" / name) as new:
        assert new.streams[0].name == old.streams[0].name
        assert new.streams[0].guessed_rate == 25


@pytest.mark.parametrize("name", ["b.mkv", "b.mp4", "b.webm", "b.avi", "b.y4m"])
def test_lossless_is(tmp_path, name):
    source = write(tmp_path / "a.mp4", "libx264")
    output = through(source, name, codec="lossless", strength=0)
    for before, after in zip(planes_of(decoded(source)), planes_of(decoded(output)), strict=True):
        assert np.array_equal(before, after)


def test_the_user_chooses_the_codec_and_its_options(tmp_path, capsys):
    source, sizes = write(tmp_path / "a.mkv"), []
    for crf in (10, 40):
        assert (
            command(
                source,
                "-o",
                tmp_path / "b.mp4",
                "--codec",
                "libx264",
                "--codec-option",
                f"crf={crf}",
            )
            == 0
        )
        sizes.append((tmp_path / "b.mp4").stat().st_size)
    assert sizes[0] > 2 * sizes[1]
    assert command(source, "-o", tmp_path / "c.mp4", "--codec", "aac") == 2
    assert "video encoders" in capsys.readouterr().err
    assert "no option cfr" in error_of(source, codec="libx264", codec_options={"cfr": 10})


def test_what_would_be_lost_is_refused(tmp_path):
    source = write(tmp_path / "a.mkv", format="yuv444p16le", extras=True)
    assert "can't hold yuv444p16le" in error_of(source, codec="libx264")
    assert "can't be kept" in error_of(write(source, extras=True), "a.webm")
    assert "can't be written as .png" in error_of(source, "a.png")


def test_the_fields_of_interlaced_video_stay_apart(tmp_path):
    woven = NOISY.copy()
    woven[:, :, 1::2] = NOISY[::-1, :, 1::2]
    source = write(tmp_path / "a.mkv", "libx264", pixels=woven, crf="1", flags="+ildct+ilme")
    before, after = decoded(source), decoded(through(source, codec="ffv1"))
    assert all(frame.interlaced_frame for frame in before + after)
    field = planes_of(before)[0][:, 1::2].astype("u1")
    assert np.array_equal(planes_of(after)[0][:, 1::2], nlm.denoise_video(field, quality="fast"))


@pytest.mark.parametrize(
    ("name", "codec"),
    [
        ("a.mkv", "ffv1"),
        ("a.mp4", "libx264"),
        ("a.avi", "ffv1"),
        ("a.ts", "libx264"),
        ("a.y4m", "rawvideo"),
    ],
)
@pytest.mark.parametrize("kept", [0.01, 0.6, 0.98])
def test_a_truncated_video_leaves_no_output(tmp_path, name, codec, kept):
    content = write(tmp_path / name, codec).read_bytes()
    (tmp_path / name).write_bytes(content[: int(kept * len(content)) | 1])
    assert "truncated" in error_of(tmp_path / name)


def test_a_playlist_is_not_followed(tmp_path):
    write(tmp_path / "b.mkv")
    (tmp_path / "a.mkv").write_text("ffconcat version 1.0\nfile b.mkv\n")
    assert "damaged" in error_of(tmp_path / "a.mkv")


def test_one_frame_and_too_many_pixels(tmp_path):
    source = write(tmp_path / "a.mp4", "libx264", pixels=NOISY[:1])
    assert "--max-pixels" in error_of(source, max_pixels=100)
    assert len(decoded(through(source))) == 1


def test_the_missing_extra_is_named(tmp_path, monkeypatch):
    source = write(tmp_path / "a.mkv")
    monkeypatch.setitem(sys.modules, "av", None)
    assert 'pip install "torch-nlm[video]"' in error_of(source)


def test_a_folders_videos_are_taken_and_resume(tmp_path):
    (tmp_path / "in").mkdir()
    source = write(tmp_path / "in/a.mkv")
    Image.fromarray(NOISY[0, 0]).save(tmp_path / "in/b.png")

    def statuses(output, **options):
        results = denoise_files(tmp_path / "in", tmp_path / output, quality="fast", **options)
        return [result.status for result in results]

    assert statuses("copied", copy_rest=True, exclude="*.mkv") == ["copied", "done"]
    assert (tmp_path / "copied/a.mkv").read_bytes() == source.read_bytes()
    assert statuses("one") == statuses("two") == ["done", "done"]
    assert (tmp_path / "one/a.mkv").read_bytes() == (tmp_path / "two/a.mkv").read_bytes()
    assert statuses("one") == ["resumed", "resumed"]
    assert statuses("one", codec="libx264")[0] == "done"


def test_another_method_takes_frame_after_frame(tmp_path):
    method = nlm.NLM(3, 7, h=9)
    luma = planes_of(decoded(through(write(tmp_path / "a.mkv"), denoiser=method)))[0]
    assert rms(luma, method(torch.tensor(NOISY[:, :1]))[:, 0].numpy()) < 0.01


@pytest.mark.slow
def test_a_killed_job_leaves_no_output(tmp_path):
    source = write(tmp_path / "a.mkv", pixels=np.tile(NOISY, (100, 1, 2, 2)))
    words = [sys.executable, "-m", "torch_nlm", "denoise", source, "-o", f"{tmp_path}/out/"]
    with subprocess.Popen(words, stderr=subprocess.PIPE) as job:
        job.stderr.read(1)  # the progress bar
        time.sleep(3)
        job.kill()
    assert job.returncode == -signal.SIGKILL
    assert visible(tmp_path / "out") == set()


def test_a_stack_is_a_video_along_its_time_axis(tmp_path):
    path, expected = (
        tmp_path / "a.tif",
        nlm.denoise_video(NOISY.swapaxes(0, 1), quality="fast", channel_axis=None).swapaxes(0, 1),
    )
    tifffile.imwrite(path, NOISY, imagej=True, metadata={"axes": "TCYX"})
    assert np.array_equal(tifffile.imread(through(path, video=True)), expected)
    assert rms(tifffile.imread(through(path, spatial_dims=2)), CLEAN) > 1.2 * rms(expected, CLEAN)
    tifffile.imwrite(path, NOISY, imagej=True, metadata={"axes": "ZCYX"})
    assert np.array_equal(
        tifffile.imread(through(path, video=True)), tifffile.imread(through(path))
    )

    np.save(tmp_path / "a.npy", NOISY[:, 0])
    assert np.array_equal(np.load(through(tmp_path / "a.npy", video=True)), expected[:, 0])
    nibabel.save(nibabel.Nifti1Image(NOISY.T, np.eye(4)), tmp_path / "a.nii")
    series = nibabel.load(through(tmp_path / "a.nii", video=True, spatial_dims=2))
    assert np.array_equal(series.get_fdata().T, expected)


def test_a_folder_of_frames(tmp_path):
    folder, output = tmp_path / "in", tmp_path / "out"
    folder.mkdir()
    names = [f"frame{7 + number}.png" for number in range(len(NOISY))]
    for name, frame in zip(names, NOISY, strict=True):
        Image.fromarray(frame[0]).save(folder / name)
    Image.fromarray(255 * (CLEAN[0, 0] > 99).astype("u1")).save(folder / "frame9_mask.png")
    (folder / "frame9b.png").write_bytes(b"nothing")

    def statuses():
        assert command(folder, "-o", output, "--frames", "--report", tmp_path / "report") == 1
        lines = map(json.loads, (tmp_path / "report").read_text().splitlines())
        return sorted(line["status"] for line in lines)

    assert statuses() == ["copied", *["done"] * 8, "failed"]
    frames = [np.array(Image.open(output / name)) for name in names]
    assert np.array_equal(frames, nlm.denoise_video(NOISY[:, 0], quality="fast"))
    before = contents(output)
    (output / names[3]).unlink()
    assert statuses() == ["done", "failed", *["resumed"] * 8]
    assert contents(output) == before
    Image.fromarray(NOISY[0, 1]).save(folder / names[0])
    assert statuses().count("done") == 8
    with pytest.raises(ValueError, match="in place"):
        denoise_files(folder, folder, frames=True, overwrite=True)
