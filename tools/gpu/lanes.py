"""The registers of some blocks' threads, as arrays with a lane for each thread."""

import numpy as np

from .listing import PREDICATE_ROWS, REGISTER_ROWS, TRUE, ZERO

WARP = 32
U32, I32, U64, I64 = np.uint32, np.int32, np.uint64, np.int64
_PARAMETERS, _BANK_BYTES = 0x160, 2**13
_UNSET = 0x7FC0DEAD  # a NaN


class Lanes:
    """`blocks` lists which of a launch's blocks these are. Writes go to the lanes in `mask`, or to
    all if it is None."""

    def __init__(self, blocks, launch, program, memory):
        threads = launch.kernel.threads
        self.count, self.threads, self.memory, self.mask = (
            len(blocks) * threads,
            threads,
            memory,
            None,
        )
        self.registers = np.full((REGISTER_ROWS, self.count), _UNSET, U32)
        self.registers[ZERO : ZERO + 4] = 0
        self.predicates = np.zeros((PREDICATE_ROWS, self.count), bool)
        self.predicates[TRUE] = True
        self.slot, thread = np.divmod(np.arange(self.count), threads)
        self.lane = thread % WARP
        self.special = {
            "SR_TID.X": thread.astype(U32),
            "SR_LANEID": self.lane.astype(U32),
            "SR_CTAID.X": np.array(blocks, U32)[self.slot],
        }
        header = np.array([threads, 1, 1, launch.blocks, 1, 1], U32).tobytes()
        banks = {
            "0": header.ljust(_PARAMETERS, b"\0") + bytes(launch.packed()),
            "2": program.constants,
        }
        self.banks = {k: np.frombuffer(v.ljust(_BANK_BYTES, b"\0"), U32) for k, v in banks.items()}
        self.local, self._filled = {}, {}

    def filled(self, word):
        if word not in self._filled:
            self._filled[word] = np.full(self.count, word, U32)
        return self._filled[word]

    def word(self, operand, index=0):
        """Word `index` of an operand, without its prefix."""
        if operand.kind == "register":
            return self.registers[operand.value + index]
        if operand.kind == "number":
            return self.filled(int(operand.value) >> 32 * index & 0xFFFFFFFF)
        if operand.kind == "name":
            return self.special[operand.value]
        bank = self.banks[operand.suffix]
        if not operand.terms:
            return self.filled(int(bank[operand.value // 4 + index]) >> operand.value % 4 * 8)
        at = self.word(operand.terms[0]).view(I32) + operand.value
        return bank[(at if self.mask is None else at * self.mask) // 4 + index]

    def unsigned(self, operand):
        word = self.word(operand)
        return -word if "-" in operand.prefix else ~word if "~" in operand.prefix else word

    def signed(self, operand):
        return self.unsigned(operand).view(I32)

    def addend(self, operand):
        """In 64 bits, so that carries show. Negating is inverting and adding one."""
        if "-" in operand.prefix:
            return (~self.word(operand)).astype(U64) + U64(1)
        return self.unsigned(operand).astype(U64)

    def pair(self, operand):
        return joined(self.word(operand), self.word(operand, 1))

    def real(self, operand, dtype=np.float32):
        if operand.kind == "number":
            return np.full(self.count, operand.value, dtype)
        value = (self.word(operand) if dtype == np.float32 else self.pair(operand)).view(dtype)
        if not operand.prefix:
            return value
        value = abs(value) if "|" in operand.prefix else value
        return -value if "-" in operand.prefix else value

    def truth(self, operand):
        value = self.predicates[operand.value]
        return ~value if operand.prefix else value

    def write(self, operand, value, index=0):
        """32 bits, or 64 to a pair of registers."""
        if operand.value == ZERO:
            return
        if value.itemsize == 8:
            halves = np.ascontiguousarray(value).view(U32)
            self.write(operand, halves[0::2])
            self.write(operand, halves[1::2], 1)
        else:
            self._put(self.registers[operand.value + index], value.view(U32))

    def decide(self, operand, value):
        if operand.value != TRUE:
            self._put(self.predicates[operand.value], value)

    def _put(self, row, value):
        np.copyto(row, value, where=True if self.mask is None else self.mask)

    def active(self):
        return self.predicates[TRUE] if self.mask is None else self.mask


def joined(low, high):
    return low.astype(U64) | high.astype(U64) << U64(32)


def anywhere(flags, size=WARP):
    """For each lane, whether any of its warp's is set, or its block's."""
    return flags.reshape(-1, size).any(1).repeat(size)
