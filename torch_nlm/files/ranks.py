"""Sharing a job between the processes that torchrun starts."""

import contextlib
import datetime
import os
from collections.abc import Iterator
from typing import Any, TypeVar

import torch
import torch.distributed as dist

_T = TypeVar("_T")

# Ranks meet only at the start and the end, and one may finish long before another.
_PATIENCE = datetime.timedelta(days=14)
# But they are all started together.
JOINING_TIME = datetime.timedelta(seconds=60)


class Ranks:
    """This process's place among them. Alone, it is rank 0 of 1."""

    def __init__(self, group: Any = None) -> None:
        self.group = group
        self.rank, self.size = (0, 1) if group is None else (dist.get_rank(), dist.get_world_size())

    def fraction(self, value: _T) -> list[_T]:
        """Every rank's value. Waits for all of them."""
        values = [value] * self.size
        if self.group is not None:
            try:
                dist.all_gather_object(values, value, self.group)
            except RuntimeError as error:
                raise ConnectionError(f"rank {self.rank} lost the other ranks: {error}") from None
        return values

    def device(self, asked: str | torch.device | None) -> torch.device:
        """What was asked for, or else this rank's GPU if there is one."""
        try:
            device = torch.device(asked or ("cuda" if torch.cuda.is_available() else "cpu"))
        except RuntimeError:
            raise ValueError(
                f"device must be like cpu, cuda, cuda:1 or mps, got {asked!r}"
            ) from None
        if device.type != "cuda":
            return device
        count = torch.cuda.device_count()
        if (device.index or 0) >= count:
            raise ValueError(f"device {asked} was asked for, but torch finds {count} GPUs")
        local = int(os.environ.get("LOCAL_RANK", "0")) % count
        return torch.device("cuda", local if device.index is None else device.index)


@contextlib.contextmanager
def joined() -> Iterator[Ranks]:
    """Join the other ranks, if torchrun's variables say that there are any."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or "RANK" not in os.environ:
        yield Ranks()
        return
    own = not dist.is_initialized()
    if own:
        _join()
    group = dist.new_group(backend="gloo", timeout=_PATIENCE)
    try:
        yield Ranks(group)
    finally:
        dist.destroy_process_group(None if own else group)


def _join() -> None:
    try:
        dist.init_process_group("gloo", timeout=JOINING_TIME)
    except RuntimeError as error:
        variables = ("RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT")
        found = ", ".join(f"{name}={os.environ.get(name)}" for name in variables)
        raise ConnectionError(
            f"the other ranks didn't join within {JOINING_TIME.seconds} s ({found}); "
            f"unset WORLD_SIZE to run alone. torch says: {str(error).splitlines()[0]}"
        ) from None
