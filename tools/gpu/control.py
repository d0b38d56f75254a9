"""Running a program on some blocks: branches, barriers, and counting what each warp issues."""

import collections

import numpy as np

from .lanes import WARP, anywhere
from .listing import INSTRUCTION_BYTES
from .opcodes import MEANINGS

_WAITS = ("BAR", "BSYNC", "WARPSYNC")
_JUMPS = ("BRA", "CALL", "RET", "EXIT", "BREAK")


class Run:
    """Of lanes that have parted, those at the lowest address go first, and others join them on
    the way. `issued` counts warps' instructions by opcode."""

    def __init__(self, program, lanes):
        self.instructions, self.lanes = program.instructions, lanes
        self.live = np.ones(lanes.count, bool)
        self.ready, self.waiting = {0: self.live.copy()}, {}
        self.members = collections.defaultdict(lambda: ~self.live)  # of convergence barriers
        self.block_votes = ~self.live
        self.issued = collections.Counter()

    def to_the_end(self):
        with np.errstate(all="ignore"):
            while self.ready:
                at = min(self.ready)
                self._straight_from(at, self.ready.pop(at))
        if self.waiting:
            raise RuntimeError(f"deadlock at {self.instructions[min(self.waiting)].text}")

    def _straight_from(self, at, group):
        lanes, warps = self.lanes, int(group.reshape(-1, WARP).any(1).sum())
        everyone = None if group.all() else group
        while at not in self.ready:
            guard, opcode, modifiers, operands, text = self.instructions[at]
            self.issued[opcode] += warps
            lanes.mask = everyone if guard is None else group & lanes.truth(guard)
            if opcode in _JUMPS or opcode in _WAITS:
                taken = self._leave(at, group if guard is None else lanes.mask)
                group, at = group & ~taken, at + 1
                break
            if guard is None or lanes.mask.any():
                try:
                    self._execute(opcode, modifiers, operands)
                except Exception as error:
                    raise RuntimeError(f"{text} {error!r}") from error
            at += 1
        _join(self.ready, at, group)

    def _execute(self, opcode, modifiers, operands):
        lanes = self.lanes
        if opcode == "BSSY":
            others = self.members[operands[0].value] & ~anywhere(lanes.active())
            self.members[operands[0].value] = others | lanes.active()
        elif opcode == "B2R":
            lanes.decide(operands[1], self.block_votes)
        else:
            MEANINGS[opcode](lanes, modifiers, *operands)

    def _leave(self, at, group):
        """Returns the lanes that don't simply go on to the next instruction."""
        _, opcode, modifiers, operands, _ = self.instructions[at]
        if opcode in _WAITS:
            _join(self.waiting, at, group)
            self._release()
            return group
        if operands and operands[0].kind == "predicate":
            group = group & self.lanes.truth(operands[0])
        if opcode == "BREAK":
            self.members[operands[-1].value] &= ~group
            self._release()
            return np.zeros_like(group)
        if opcode == "EXIT":
            self.live &= ~group
            self._release()
        elif opcode == "RET":
            returns = self.lanes.word(operands[-2])
            for address in np.unique(returns[group]):
                _join(self.ready, int(address) // INSTRUCTION_BYTES, group & (returns == address))
        else:
            if "DIV" in modifiers or "CONV" in modifiers:
                group = group & (anywhere(self.live & ~group) == ("DIV" in modifiers))
            _join(self.ready, operands[-1].value, group)
        return group

    def _release(self):
        for at, group in list(self.waiting.items()):
            _, opcode, modifiers, operands, _ = self.instructions[at]
            awaited = (
                self.live & self.members[operands[0].value] if opcode == "BSYNC" else self.live
            )
            size = self.lanes.threads if opcode == "BAR" else WARP
            freed = group & ~anywhere(awaited & ~group, size)
            if "RED" in modifiers:
                assert "OR" in modifiers
                votes = anywhere(freed & self.lanes.truth(operands[-1]), size)
                self.block_votes = np.where(freed, votes, self.block_votes)
            del self.waiting[at]
            _join(self.waiting, at, group & ~freed)
            _join(self.ready, at + 1, freed)


def _join(groups, at, group):
    if group.any():
        groups[at] = group | groups[at] if at in groups else group
