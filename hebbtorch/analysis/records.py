"""Checks on the records that the measures are given."""

import torch
from torch import Tensor

from hebbtorch import _checks
from hebbtorch._checks import ArrayLike


def as_record(name: str, values: ArrayLike, times: ArrayLike) -> tuple[Tensor, Tensor]:
    """Check a record of shape (T, *batch, n) and its times, and return both as tensors of float32 or more."""
    record = _checks.tensor(name, values, finite=False)
    # The times take the record's dtype, and half precision could not tell them apart.
    record = record.to(torch.promote_types(record.dtype, torch.float32))
    t = _checks.tensor("times", times, dtype=record.dtype, device=record.device)
    if record.ndim < 2 or t.shape != record.shape[:1] or record.numel() == 0:
        raise ValueError(
            f"{name} has shape {tuple(record.shape)} and times has {tuple(t.shape)}. "
            "Pass a record of shape (T, *batch, n) and its T times, in that order."
        )
    return record, t


def evenly_spaced(record: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """Check that the times are evenly spaced, after dropping a first or last record that is out of step.

    Such a record comes from a run that starts or ends between two of its regular ones.
    """
    if len(t) > 3 and t[1] - t[0] < 0.999 * (t[2] - t[1]):
        record, t = record[1:], t[1:]
    gaps = t.diff()
    uneven = (gaps - gaps[:1]).abs() > 1e-3 * gaps[:1] + 4 * torch.finfo(t.dtype).eps * t[-1].abs()
    if len(t) < 2 or uneven[:-1].any() or gaps[0] <= 0:
        raise ValueError("times is not an evenly spaced series. Pass two or more records from one run.")
    count = len(t) - int(uneven[-1])
    return record[:count], t[:count]
