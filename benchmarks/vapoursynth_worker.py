"""Runs VapourSynth's filters for peers.py, in a Python that has them.

Each request is a pickled name, options, shape and frame, and is answered with the result. The
filters thread over frames only, so every thread gets a copy.
"""

import pickle
import sys

import numpy as np
import vapoursynth as vs

threads = vs.core.num_threads = int(sys.argv[1])


def nlm_ispc(source):
    # A large h keeps the weights from becoming denormal.
    return vs.core.nlm_ispc.NLMeans(source, d=0, a=10, s=3, h=20)


def bm3dcpu(source, sigmas, **options):
    first, second = sigmas
    basic = vs.core.bm3dcpu.BM3D(source, sigma=first, **options)
    return vs.core.bm3dcpu.BM3D(source, ref=basic, sigma=second, **options)


def bm3dcpu_in_time(frames, sigmas, **options):
    """(T, H, W)."""
    blank = vs.core.std.BlankClip(None, *frames.shape[:0:-1], vs.GRAYS, len(frames))

    def filled(n, f):
        frame = f.copy()
        np.asarray(frame[0])[:] = frames[n]
        return frame

    source, (first, second) = vs.core.std.ModifyFrame(blank, blank, filled), sigmas
    basic = vs.core.bm3dcpu.BM3Dv2(source, sigma=first, **options)
    clip = vs.core.bm3dcpu.BM3Dv2(source, ref=basic, sigma=second, **options)
    return np.stack([np.array(frame[0]) for frame in clip.frames()])


def filtered(name, options, pixels):
    if pixels.ndim == 3:
        return bm3dcpu_in_time(pixels, **options)
    height, width = pixels.shape
    blank = vs.core.std.BlankClip(width=width, height=height, format=vs.GRAYS, length=threads)
    frame = blank.get_frame(0).copy()
    np.asarray(frame[0])[:] = pixels
    source = vs.core.std.ModifyFrame(blank, blank, lambda n, f: frame)
    clip = {"nlm_ispc": nlm_ispc, "bm3dcpu": bm3dcpu}[name](source, **options)
    requests = [clip.get_frame_async(i) for i in range(threads)]
    return [np.array(request.result()[0]) for request in requests][-1]


while sys.stdin.buffer.peek():
    name, options, shape, content = pickle.load(sys.stdin.buffer)
    output = filtered(name, options, np.frombuffer(content, np.float32).reshape(shape))
    sys.stdout.buffer.write(output.tobytes())
    sys.stdout.buffer.flush()
