"""Noise that was in a video before a real codec compressed it."""

import io

import av
import numpy as np

from .degradations import WHITE, Process
from .fields import as_bytes, chance, log_uniform, normal, pick


def through_codec(frames, codec, **options):
    """Encode and decode (T, H, W, 1 or 3) bytes, whose sides are even."""
    file, layout = io.BytesIO(), "gray" if frames.shape[-1] == 1 else "rgb24"
    if codec == "libx264":  # Its AVX-512 code gives different bytes from run to run on tiny frames.
        options["x264-params"] = "cpu-independent=1"
    with av.open(file, "w", format="matroska") as container:
        stream = container.add_stream(codec, 25, options | {"threads": "1"})
        stream.height, stream.width = frames.shape[1:3]
        stream.pix_fmt = "yuv420p"
        for frame in frames:
            picture = av.VideoFrame.from_ndarray(np.ascontiguousarray(frame.squeeze()), layout)
            container.mux(stream.encode(picture))
        container.mux(stream.encode())
    with av.open(io.BytesIO(file.getvalue())) as container:
        decoded = [frame.to_ndarray(format=layout) for frame in container.decode(video=0)]
    return np.float32(decoded).reshape(frames.shape)


def coded(rng, scene):
    """One frame of a short clip that pans."""
    picture, sigma = WHITE * scene, log_uniform(rng, 4, 20)
    count, speed = int(rng.integers(1, 6)), rng.integers(-2, 3, 2) * chance(rng, 0.7)
    chosen, step = int(rng.integers(count)), str(rng.integers(2, 9))
    clip = np.stack([np.roll(picture, (t - chosen) * speed, (0, 1)) for t in range(count)])
    h264 = "libx264", {"crf": str(rng.integers(16, 28)), "preset": "fast"}
    codec, options = pick(rng, [h264, h264, ("mpeg4", {"qmin": step, "qmax": step})])

    def shoot():
        noisy = as_bytes(clip + sigma * normal(rng, clip.shape))
        return through_codec(noisy, codec, **options)[chosen]

    return Process(picture, shoot, True)
