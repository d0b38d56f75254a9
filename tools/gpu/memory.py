"""Global and shared memory. Every access is checked, and bank conflicts are counted."""

import ctypes

import numpy as np

from .lanes import U32, WARP

_BANKS = 32
_UNSET = 0x7FC0DEAD  # a NaN


class Memory:
    """Global memory is the launch's tensors, which must lie on the host."""

    def __init__(self, launch, blocks):
        self.tensors = [(tensor.data_ptr(), _words(tensor)) for tensor in launch.tensors().values()]
        self.shared_words = launch.shared_bytes // 4
        self.shared = np.full(blocks * self.shared_words, _UNSET, U32)
        self.conflicts = 0
        self._patterns = {}

    def in_global(self, addresses, words):
        """The array that holds them all, and their indices in it."""
        _check_aligned(addresses, words)
        lowest, highest = int(addresses.min()), int(addresses.max()) + 4 * words
        for start, cells in self.tensors:
            if start <= lowest and highest <= start + cells.nbytes:
                return cells, (addresses - start) >> 2
        raise MemoryError("an access outside the launch's tensors")

    def in_shared(self, addresses, words, active, slots):
        """The same, from every lane's address and its block's place among those that run."""
        used = addresses[active]
        _check_aligned(used, words)
        if used.min() < 0 or used.max() + 4 * words > 4 * self.shared_words:
            raise MemoryError("an access outside the block's shared memory")
        # Moving all addresses alike changes no conflict.
        pattern = np.where(active, (addresses - used.min()) // (4 * words), -1).astype(np.int32)
        key = words, pattern.tobytes()
        if key not in self._patterns:
            self._patterns[key] = conflicts(pattern, words)
        self.conflicts += self._patterns[key]
        return self.shared, (used >> 2) + slots[active] * self.shared_words


def _words(tensor):
    cells = (ctypes.c_uint32 * (tensor.nbytes // 4)).from_address(tensor.data_ptr())
    return np.ctypeslib.as_array(cells)


def conflicts(packs, words):
    """The extra passes that warps need to reach packs of this many words; -1 is an idle lane.

    A pass serves 32 / words neighbouring lanes, with one word from each bank.
    """
    packs = np.sort(packs.reshape(-1, WARP // words), 1)
    is_new = (np.diff(packs, prepend=-1) > 0)[..., None]
    in_bank = packs[..., None] % (_BANKS // words) == np.arange(_BANKS // words)
    passes = (is_new & in_bank).sum(1).max(1)
    return int((passes - 1).clip(0).sum())


def _check_aligned(addresses, words):
    if (addresses & (4 * words - 1)).any():
        raise MemoryError("a misaligned access")
