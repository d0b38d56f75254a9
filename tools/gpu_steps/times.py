"""The step that times each call at each size."""

import itertools
from functools import partial

import torch

from .measuring import captured, on_gpu, record, recording_faults, warm_milliseconds
from .workloads import BATCH, CROPS, FRAMES, HD, ONE, SIZES, call_of

TARGET_MS = {
    ("NLM", BATCH): 48,
    ("fitted fast", BATCH): 35,
    ("fitted balanced", BATCH): 120,
    ("blind balanced", BATCH): 150,
    ("blind balanced", ONE): 10,
    ("blind balanced", CROPS): 10,
    ("video", HD): round(1000 * FRAMES / 30),
}
FORWARD = (
    "NLM",
    *(f"{kind} {level}" for level in ("fast", "balanced", "best") for kind in ("fitted", "blind")),
)
# The cases with targets come first, in case the time runs out.
CASES = dict.fromkeys(
    [
        *TARGET_MS,
        *itertools.product(FORWARD, SIZES),
        ("video", ONE),
        *itertools.product(["NLM backward", "fitted fast backward"], [ONE, CROPS, HD]),
    ]
)


def time_case(row, name, size):
    call = call_of(name, size)
    torch.cuda.reset_peak_memory_stats()
    before = torch.cuda.memory_allocated()
    host, wall = warm_milliseconds(call)
    memory = (torch.cuda.max_memory_allocated() - before) / 2**20
    cells = {"ms": wall, "Target": TARGET_MS.get((name, size), ""), "Host, ms": host, "MiB": memory}
    record("Times", row, cells)
    if name in FORWARD:
        module, (x,) = call.func, call.args
        replay = captured(call)[0].replay if name == "NLM" else partial(module.as_graph(x), x)
        record("Times", row, {"As a graph, ms": warm_milliseconds(replay)[1]})


@on_gpu()
def times():
    for name, size in CASES:
        row = f"{name}, {FRAMES} frames of {size}" if name == "video" else f"{name}, {size}"
        with recording_faults("Times", row):
            time_case(row, name, size)
        torch.cuda.empty_cache()
