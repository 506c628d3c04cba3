"""Colours and conversions that all plots share."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which survives the common kinds of colour blindness.
COLORS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000")
RED, GREY = "#D7191C", "#666666"


def axes(ax: Axes | None) -> Axes:
    """Return `ax`, or the axes of a new pyplot figure if it is None."""
    if ax is None:
        import matplotlib.pyplot as plt  # only now, so that drawing on a given `ax` never picks a backend

        ax = plt.subplots(layout="constrained")[1]
    return ax


def array(values: Any) -> np.ndarray:
    """Convert a tensor on any device, or anything else that holds numbers, to a NumPy array."""
    return values.numpy(force=True) if isinstance(values, torch.Tensor) else np.asarray(values)


def color(index: int) -> str:
    return COLORS[index % len(COLORS)]


def stride(length: int, most: int) -> int:
    """The smallest step that picks at most `most` out of `length` items."""
    return math.ceil(length / most)


def finish(ax: Axes, xlabel: str, ylabel: str, title: str | None) -> Axes:
    """Label the axes, and add a legend if anything that was drawn has a name."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if title:
        ax.set_title(title, fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", framealpha=0.85, edgecolor="none")
    return ax
