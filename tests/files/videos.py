"""Writing small videos of many kinds, and reading all that they hold with PyAV alone."""

import io
from fractions import Fraction

import av
import numpy as np
from PIL import Image

from torch_nlm.files.video.encoders import open_encoder

HDR = "master-display=G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,1)"
QUIET_X265 = "log-level=none:pools=none:frame-threads=1"


def picture(size, seed):
    """Return noisy RGBA whose left third is transparent."""
    rows, columns = np.mgrid[: size[0], : size[1]]
    waves = [np.sin(columns / 9 + phase) * np.cos(rows / 7) for phase in range(3)]
    noise = np.random.default_rng(seed).normal(0, 6, (*size, 3))
    colours = np.dstack(waves) * 50 + (150, 110, 80) + noise
    return np.dstack([colours, 255 * (columns >= size[1] // 3)]).astype("u1")


def cover():
    Image.new("RGB", (16, 16), "red").save(content := io.BytesIO(), "PNG")
    return content.getvalue()


def save(
    path,
    codec="libx264",
    format="yuv420p",
    *,
    rate=25,
    times=range(5),
    last=1,
    size=(64, 96),
    sound=None,
    options=None,
    muxer=None,
    prepare=None,
    make_frame=lambda rgba: av.VideoFrame.from_ndarray(rgba, "rgba"),
):
    """`times` and `last`, the length of the last frame, count periods of `rate`."""
    options = dict(options or {})
    if codec == "libx265":
        options.setdefault("x265-params", QUIET_X265)
    if last != 1:
        options["bf"] = "0"
    with av.open(str(path), "w", container_options=muxer or {}) as file:
        video = file.add_stream(codec, rate, options, time_base=1 / Fraction(rate))
        video.height, video.width, video.pix_fmt = *size, format
        audio = sound and file.add_stream(sound, 48000, layout="stereo")
        packets = list(prepare(file, video) or ()) if prepare else []
        open_encoder(video.codec_context)
        for time in times:
            frame = make_frame(picture(size, time))
            frame.pts, frame.time_base = time, 1 / Fraction(rate)
            packets += video.encode(frame)
        packets += video.encode()
        packets[-1].duration = last
        if audio:
            count = int(48000 * (times[-1] + last) / rate)
            wave = (8000 * np.sin(np.arange(2 * count) / 20)).astype("i2")[None]
            frame = av.AudioFrame.from_ndarray(wave, "s16", "stereo")
            frame.sample_rate, frame.pts = 48000, 0
            packets += [*audio.encode(frame), *audio.encode()]
        file.mux(packets)
    return path


def frames(path, decoder=None):
    with av.open(str(path)) as file:
        context = av.CodecContext.create(decoder, "r") if decoder else file.streams.video[0]
        return [frame for packet in file.demux(video=0) for frame in context.decode(packet)]


def contents(path):
    """Return what a player would find, by a word that a warning about its loss would contain."""
    decoded = frames(path)
    with av.open(str(path)) as file:
        video, is_avi = file.streams.video[0], file.format.name == "avi"
        packets = [packet for packet in file.demux() if packet.size]
        own = [packet for packet in packets if packet.stream is video]
        starts = sorted(float((p.dts if is_avi else p.pts) * p.time_base) for p in own)
        sounds = [packet for packet in packets if packet.stream.type == "audio"]
        found = {
            "frames": [time - starts[0] for time in starts],
            "codec": video.codec_context.codec.canonical_name,
            "size": (decoded[0].width, decoded[0].height, len(decoded)),
            "aspect": video.sample_aspect_ratio or 1,
            "rotation": decoded[0].rotation,
            "color_trc": decoded[0].color_trc,
            "title": {k.lower(): v for k, v in file.metadata.items()}.get("title"),
            "language": {each.language for each in file.streams.audio} - {"und", None},
            "start of its audio": [float(p.pts * p.time_base) - starts[0] for p in sounds[:1]],
        }
    with av.open(str(path)) as file:
        samples = sum(f.samples for f in file.decode(audio=0)) if file.streams.audio else 0
    return found | {"seconds of sound": samples / 48000}
