"""Checks on the records that the measures are given."""

import torch
from torch import Tensor

from hebbtorch import _checks
from hebbtorch._checks import ArrayLike


def as_record(name: str, values: ArrayLike, times: ArrayLike) -> tuple[Tensor, Tensor]:
    record = _checks.tensor(name, values, finite=False)
    record = record.to(
        torch.promote_types(record.dtype, torch.float32)
    )  # half precision cannot tell times apart
    t = _checks.tensor("times", times, dtype=record.dtype, device=record.device)
    if record.ndim < 2 or t.shape != record.shape[:1] or record.numel() == 0:
        raise ValueError(
            f"{name} has shape {tuple(record.shape)} and times has {tuple(t.shape)}. "
            "Pass a record of shape (T, *batch, n) and its T times, in that order."
        )
    return record, t


def evenly_spaced(record: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """Without the first or last record if it is out of step. A run may start or end between two records."""
    if len(t) > 3 and t[1] - t[0] < 0.999 * (t[2] - t[1]):
        record, t = record[1:], t[1:]
    gaps = t.diff()
    uneven = (gaps - gaps[:1]).abs() > 1e-3 * gaps[:1] + 4 * torch.finfo(t.dtype).eps * t[-1].abs()
    if len(t) < 2 or uneven[:-1].any() or gaps[0] <= 0:
        raise ValueError("times is not an evenly spaced series. Pass two or more records from one run.")
    count = len(t) - int(uneven[-1])
    return record[:count], t[:count]
