"""For each line of input, denoises one noisy 512x512 float frame per thread with nlm_ispc."""

import sys

import numpy as np
import vapoursynth as vs

threads = vs.core.num_threads = int(sys.argv[1])
blank = vs.core.std.BlankClip(width=512, height=512, format=vs.GRAYS, length=10**6)
frame = blank.get_frame(0).copy()
np.asarray(frame[0])[:] = np.random.default_rng(0).normal(0.5, 0.1, (512, 512))
source = vs.core.std.ModifyFrame(blank, blank, lambda n, f: frame)
# A large h keeps the weights from becoming denormal.
denoised = vs.core.nlm_ispc.NLMeans(source, d=0, a=10, s=3, h=20)
for index, _ in enumerate(sys.stdin):
    for request in [denoised.get_frame_async(index * threads + i) for i in range(threads)]:
        request.result()
    print("done", flush=True)
