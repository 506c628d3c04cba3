"""Tables of numbers as pictures."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hebbtorch._checks import ArrayLike
from hebbtorch.plots._common import RED, array, axes, finish, stride

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_TICKS = 12
_UNDEFINED = "#DDDDDD"
_KIND_COLORS = {
    "rest": "#C6DBEF",
    "fixed point": "#0072B2",
    "cycle": "#009E73",
    "torus": "#F0E442",
    "chaos": "#D55E00",
    "diverged": "#000000",
    "undecided": "#999999",
}
_OTHER_COLORS = ("#E69F00", "#CC79A7", "#56B4E9", "#332288", "#882255", "#999933")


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
    hatched: tuple[ArrayLike, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a table of numbers as coloured squares. Those that hold NaN are grey, and named as undefined.

    Args:
        x: The value of each column: rising numbers, or names.
        y: The value of each row, likewise.
        values: The table, of shape `(len(y), len(x))`.
        xlabel: The label of the horizontal axis.
        ylabel: The label of the vertical axis.
        label: The label of the colour scale.
        line: A curve to draw over the squares, as `(x, y, name)` in the units of the axes.
        hatched: A boolean table of the squares to hatch, and the name of the hatching in the legend.
        title: A title above the picture.
        ax: The axes to draw on, or None for a new pyplot figure.

    Returns:
        The axes that were drawn on.
    """
    from matplotlib import colormaps
    from matplotlib.patches import Rectangle

    ax = axes(ax)
    colors = colormaps["viridis"].with_extremes(bad=_UNDEFINED)
    image = ax.imshow(array(values), colors, aspect="auto", origin="lower", interpolation="none")
    ax.figure.colorbar(image, ax=ax, label=label, pad=0.02)
    if hatched is not None:
        for index, (row, column) in enumerate(np.argwhere(array(hatched[0]))):
            style: dict[str, Any] = {"fill": False, "hatch": "///", "linewidth": 0, "edgecolor": "#888888"}
            ax.add_patch(
                Rectangle((column - 0.5, row - 0.5), 1, 1, label="_" if index else hatched[1], **style)
            )
    if np.isnan(array(values).astype(float)).any():
        ax.add_patch(Rectangle((0, 0), 0, 0, color=_UNDEFINED, label="undefined"))
    _label_cells(ax, x, y, line)
    return finish(ax, xlabel, ylabel, title)


def phase_diagram(
    x: Sequence[Any],
    y: Sequence[Any],
    shares: Mapping[str, ArrayLike],
    *,
    xlabel: str,
    ylabel: str,
    line: tuple[ArrayLike, ArrayLike, str] | None = None,
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw what networks do in the end over a grid of two parameters.

    Each square is divided in proportion to the networks of each kind. The kinds are those of `find_attractor`,
    or any names of your own.

    Args:
        x: The value of each column: rising numbers, or names.
        y: The value of each row, likewise.
        shares: For each kind by name, its share of the networks in each square, of shape `(len(y), len(x))`.
        xlabel: The label of the horizontal axis.
        ylabel: The label of the vertical axis.
        line: A curve to draw over the squares, as `(x, y, name)` in the units of the axes.
        title: A title above the picture.
        ax: The axes to draw on, or None for a new pyplot figure.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> shares = {"rest": [[1, 1], [0, 0]], "cycle": [[0, 0], [1, 0.5]], "chaos": [[0, 0], [0, 0.5]]}
        >>> ax = ht.plots.phase_diagram([0.01, 0.5], [0.5, 1.5], shares, xlabel="α", ylabel="γ")
    """
    ax, filled = axes(ax), np.zeros((len(y), len(x)))
    rows, columns = np.indices(filled.shape)
    for kind, color in _colors_of(shares).items():
        share = np.nan_to_num(array(shares[kind]))
        if (shown := share > 0).any():
            lefts = (columns - 0.47 + 0.94 * filled)[shown]
            ax.barh(rows[shown], 0.94 * share[shown], 0.94, lefts, color=color, linewidth=0, label=kind)
        filled += share
    ax.set(xlim=(-0.5, len(x) - 0.5), ylim=(-0.5, len(y) - 0.5))
    _label_cells(ax, x, y, line)
    finish(ax, xlabel, ylabel, title)
    _legend_beside(ax)
    return ax


def verdicts(
    kinds: ArrayLike, durations: ArrayLike, *, title: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw a bar for each network of `find_attractor`, as long as it ran and in the colour of its kind.

    Args:
        kinds: The result's `kind`.
        durations: The result's `duration`.
        title: A title above the picture.
        ax: The axes to draw on, or None for a new pyplot figure.

    Returns:
        The axes that were drawn on.
    """
    ax, names, lengths = axes(ax), array(kinds).ravel(), array(durations).ravel()
    for kind, color in _colors_of(sorted(set(names), key=[*_KIND_COLORS, *names].index)).items():
        members = np.flatnonzero(names == kind)
        ax.bar(members, lengths[members], color=color, label=f"{kind} ({len(members)})")
    ax.set(yscale="log", ylim=(lengths.min() / 3, None))
    ax.locator_params("x", integer=True, min_n_ticks=1)
    finish(ax, "network", "time until the verdict (s)", title)
    _legend_beside(ax)
    return ax


def _legend_beside(ax: Axes) -> None:
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)


def _colors_of(kinds: Iterable[str]) -> dict[str, str]:
    """Give the kinds of `find_attractor` their fixed colours, and any others those of a second palette in turn."""
    others = itertools.cycle(_OTHER_COLORS)
    return {kind: _KIND_COLORS.get(kind) or next(others) for kind in kinds}


def _label_cells(
    ax: Axes, x: Sequence[Any], y: Sequence[Any], line: tuple[ArrayLike, ArrayLike, str] | None
) -> None:
    """Put the values of the columns and rows on the axes, and draw any `line` over the cells."""
    from matplotlib import patheffects

    for axis, entries in ((ax.xaxis, x), (ax.yaxis, y)):
        ticks = range(0, len(entries), stride(len(entries), _MAX_TICKS))
        axis.set_ticks(
            ticks, [entries[k] if isinstance(entries[k], str) else f"{entries[k]:.4g}" for k in ticks]
        )
    if line is not None:
        ax.autoscale(False)
        halo = [patheffects.withStroke(linewidth=4, foreground="white")]
        ax.plot(
            _in_cells(line[0], x),
            _in_cells(line[1], y),
            color=RED,
            linewidth=2,
            path_effects=halo,
            label=line[2],
        )


def activity(rates: ArrayLike, times: ArrayLike, *, title: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw one network's rates against time as an image, with a row for each neuron.

    Args:
        rates: The rates, of shape `(time, neurons)`.
        times: The time of each record. They must be evenly spaced.
        title: A title above the picture.
        ax: The axes to draw on, or None for a new pyplot figure.

    Returns:
        The axes that were drawn on.
    """
    ax, values, t = axes(ax), array(rates), array(times)
    if values.ndim != 2 or t.shape != values.shape[:1]:
        raise ValueError(
            f"rates has shape {values.shape} and times has {t.shape}. Pass one network's rates, (T, neurons)."
        )
    image = ax.imshow(values.T, "magma", aspect="auto", extent=(t[0], t[-1], values.shape[1], 0))
    ax.figure.colorbar(image, ax=ax, label="rate", pad=0.02)
    return finish(ax, "time (s)", "neuron", title)


def _in_cells(values: ArrayLike, centres: Sequence[float]) -> np.ndarray:
    """Convert values on an axis to positions counted in cells, interpolating between the cells' centres."""
    at, centre = array(values), np.asarray(centres)
    left = (np.searchsorted(centre, at) - 1).clip(0, len(centre) - 2)
    return left + (at - centre[left]) / np.diff(centre)[left]
