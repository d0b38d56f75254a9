"""How many warps of a kernel a multiprocessor holds, by the limits in NVIDIA's guide to CUDA."""

import math
from typing import NamedTuple

from .interpreter import program_of
from .lanes import WARP


class Multiprocessor(NamedTuple):
    """`reserved_bytes` of the shared memory go to the system for each block."""

    warps: int
    blocks: int
    shared_bytes: int
    reserved_bytes: int


MULTIPROCESSORS = {
    "sm_75": Multiprocessor(warps=32, blocks=16, shared_bytes=64 * 1024, reserved_bytes=0),
    "sm_89": Multiprocessor(warps=48, blocks=24, shared_bytes=100 * 1024, reserved_bytes=1024),
}
# Each quarter of one has registers of its own. Those and shared memory are handed out in units.
_QUARTERS, _REGISTERS_OF_A_QUARTER, _REGISTER_UNIT, _SHARED_UNIT = 4, 16384, 256, 256


class Occupancy(NamedTuple):
    warps: int
    spills: bool


def of(kernel, shared_bytes, target):
    program = program_of(kernel, target)
    warps = resident_warps(kernel.threads, program.registers, shared_bytes, target)
    return Occupancy(warps, program.spills)


def resident_warps(threads, registers, shared_bytes, target):
    limits, of_a_block = MULTIPROCESSORS[target], threads // WARP
    by_registers = _REGISTERS_OF_A_QUARTER // _rounded_up(registers * WARP, _REGISTER_UNIT)
    warps = min(limits.warps, _QUARTERS * by_registers)
    shared = _rounded_up(max(shared_bytes + limits.reserved_bytes, 1), _SHARED_UNIT)
    return of_a_block * min(limits.blocks, warps // of_a_block, limits.shared_bytes // shared)


def _rounded_up(number, unit):
    return math.ceil(number / unit) * unit
