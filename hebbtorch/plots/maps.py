"""Tables of numbers as pictures."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hebbtorch._checks import ArrayLike
from hebbtorch.plots._common import RED, array, axes, finish

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 12


def heat_map(
    x: Sequence[Any],
    y: Sequence[Any],
    values: ArrayLike,
    *,
    xlabel: str,
    ylabel: str,
    label: str,
    line: tuple[ArrayLike, ArrayLike, str] | None = None,
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """`values` of shape (len(y), len(x)) in equal cells, grey where NaN, under an optional named `line`.

    `x` and `y` hold rising numbers, or names.
    """
    from matplotlib import colormaps, patheffects

    ax = axes(ax)
    colors = colormaps["viridis"].with_extremes(bad="#DDDDDD")
    image = ax.imshow(array(values), colors, aspect="auto", origin="lower", interpolation="none")
    ax.figure.colorbar(image, ax=ax, label=label, pad=0.02)
    for axis, entries in ((ax.xaxis, x), (ax.yaxis, y)):
        ticks = range(0, len(entries), -(-len(entries) // _MOST_TICKS))
        axis.set_ticks(
            ticks, [entries[k] if isinstance(entries[k], str) else f"{entries[k]:.4g}" for k in ticks]
        )
    if line is not None:
        ax.autoscale(False)
        halo = [patheffects.withStroke(linewidth=4, foreground="white")]
        ax.plot(
            _cell(line[0], x), _cell(line[1], y), color=RED, linewidth=2, path_effects=halo, label=line[2]
        )
    return finish(ax, xlabel, ylabel, title)


def activity(rates: ArrayLike, times: ArrayLike, *, title: str | None = None, ax: Axes | None = None) -> Axes:
    """Rates (T, neurons) at evenly spaced times, with a row for each neuron."""
    ax, values, t = axes(ax), array(rates), array(times)
    if values.ndim != 2 or t.shape != values.shape[:1]:
        raise ValueError(
            f"rates has shape {values.shape} and times has {t.shape}. Pass one network's rates, (T, neurons)."
        )
    image = ax.imshow(values.T, "magma", aspect="auto", extent=(t[0], t[-1], values.shape[1], 0))
    ax.figure.colorbar(image, ax=ax, label="rate", pad=0.02)
    return finish(ax, "time (s)", "neuron", title)


def _cell(values: ArrayLike, centres: Sequence[float]) -> np.ndarray:
    """Positions in units of cells, linear between the centres and beyond them."""
    at, centre = array(values), np.asarray(centres)
    left = (np.searchsorted(centre, at) - 1).clip(0, len(centre) - 2)
    return left + (at - centre[left]) / np.diff(centre)[left]
