"""A device for the CUDA backend that interprets the kernels' machine code on the host."""

import functools
from typing import NamedTuple

from torch_nlm.backends.cuda import compiler
from torch_nlm.backends.cuda.launch import Kernel

from . import listing
from .control import Run
from .lanes import WARP, Lanes
from .memory import Memory

TARGET = "sm_86"
# Multiples of this spread evenly over a grid, whatever the length of its rows.
_GOLDEN_RATIO = 0.6180339887498949


class Cost(NamedTuple):
    """Of one launch. A slot is one lane of one instruction that a warp issues, idle or not.
    `conflict_slots` counts the further passes that bank conflicts force in the same way."""

    kernel: Kernel
    registers: int
    spills: bool
    shared_bytes: int
    slots: float
    conflict_slots: float


@functools.cache
def program_of(kernel, target=TARGET):
    return listing.parsed(listing.disassembled(compiler.compiled(kernel, target)), kernel.symbol())


class Interpreter:
    """With `most_threads` it runs only an even sample of a launch's blocks, and scales their
    counts. Its outputs are then incomplete."""

    def __init__(self, shared_limit=2**16, most_threads=None):
        self.shared_limit, self.most_threads, self.costs = shared_limit, most_threads, []

    def is_compiled(self, kernel):
        return True

    def load(self, kernel):
        return program_of(kernel)

    def launch(self, program, launch):
        blocks = range(launch.blocks)
        if self.most_threads and launch.blocks * launch.kernel.threads > self.most_threads:
            count = max(1, self.most_threads // launch.kernel.threads)
            blocks = sorted(
                {int((0.5 + i * _GOLDEN_RATIO) % 1 * launch.blocks) for i in range(count)}
            )
        memory = Memory(launch, len(blocks))
        run = Run(program, Lanes(blocks, launch, program, memory))
        run.to_the_end()
        scale = WARP * launch.blocks / len(blocks)
        counts = scale * run.issued.total(), scale * memory.conflicts
        resources = program.registers, program.spills, launch.shared_bytes
        self.costs.append(Cost(launch.kernel, *resources, *counts))
