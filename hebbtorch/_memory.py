"""Refuse an allocation that cannot fit, before the system kills the process for it."""

import math
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import torch
from torch import Tensor

_ALWAYS_FITS = 2**26  # bytes; not worth asking the system about


class TooLargeError(MemoryError, ValueError):
    """The arguments ask for more memory than the device has free."""


def available(device: torch.device) -> float:
    """Bytes that `device` can still give; infinite where the system does not say."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, IndexError):
        limits.append(1024 * int(re.findall(r"MemAvailable:\s*(\d+)", Path("/proc/meminfo").read_text())[0]))
    with suppress(OSError, IndexError):  # containers and cluster jobs are limited by their control groups
        group = Path(re.findall(r"^0::/(.*)", Path("/proc/self/cgroup").read_text(), re.MULTILINE)[0])
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):
                limits.append(int(Path("/sys/fs/cgroup", folder, "memory.max").read_text()))
    return min(limits)


def fits(shape: Sequence[int], like: Tensor, copies: float = 1) -> bool:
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
