"""Refuse an allocation that cannot fit, before the system kills the process for it."""

import math
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

_ALWAYS_FITS = 2**26  # bytes; not worth asking the system about
_GROUP_FILES = {  # for each version of cgroups: the limit, the usage, and the prefix of totals in memory.stat
    1: ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    2: ("memory.max", "memory.current", ""),
}


class TooLargeError(MemoryError, ValueError):
    """The arguments ask for more memory than the device has free."""


class OutgrownError(TooLargeError):
    """Memory ran out during a computation. From `simulate`, `run` holds the run so far, to be continued."""

    run: Any = None


def size(count: float) -> str:
    """Format a number of bytes for a message, in MB or GB."""
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{math.ceil(count / 1e6)} MB"


def available(device: torch.device) -> float:
    """The bytes that are free on `device`, or infinity if the system does not say."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, IndexError):
        limits.append(1024 * int(re.findall(r"MemAvailable:\s*(\d+)", Path("/proc/meminfo").read_text())[0]))
    return min([*limits, *_left_in_groups(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))])


def _left_in_groups(membership: Path, root: Path) -> Iterator[int]:
    """Yield the bytes left in each cgroup that contains this process, as in a container or cluster job."""
    with suppress(OSError):
        for controllers, group in re.findall(r"^\d+:([^:]*):/(.*)", membership.read_text(), re.MULTILINE):
            if controllers and "memory" not in controllers.split(","):
                continue
            limit, usage, prefix = _GROUP_FILES[1 if controllers else 2]
            for folder in (root / controllers / part for part in (Path(group), *Path(group).parents)):
                with suppress(OSError, ValueError):  # no such folder, or no limit
                    allowed = int((folder / limit).read_text())
                    yield max(0, allowed - _bytes_in_use(folder, usage, prefix))


def _bytes_in_use(folder: Path, usage: str, prefix: str) -> int:
    """The bytes that a cgroup uses, not counting cached files, which the system frees on demand."""
    used = 0
    with suppress(OSError, ValueError):
        used = int((folder / usage).read_text())
        cached = re.findall(
            rf"^{prefix}(?:in)?active_file (\d+)", (folder / "memory.stat").read_text(), re.MULTILINE
        )
        used -= sum(map(int, cached))
    return max(used, 0)


def fits(shape: Sequence[int], like: Tensor, copies: float = 1) -> bool:
    """Whether there is room for `copies` tensors of `shape`, with the dtype and device of `like`."""
    needed = copies * math.prod(shape) * like.element_size()
    return needed < _ALWAYS_FITS or needed <= available(like.device)


def require(what: str, shape: Sequence[int], like: Tensor, remedy: str, copies: float = 1) -> None:
    """Raise unless `copies` tensors of `shape`, with the dtype and device of `like`, fit."""
    if not fits(shape, like, copies):
        needed = copies * math.prod(shape) * like.element_size()
        raise TooLargeError(
            f"{what} of shape {tuple(shape)} would need {needed / 1e9:,.1f} GB, but {like.device} has "
            f"{available(like.device) / 1e9:,.1f} GB free. {remedy}"
        )
