"""Curves and histograms."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from hebbtorch._checks import ArrayLike
from hebbtorch.plots._common import GREY, RED, array, axes, color, finish

_MOST_PATTERNS = 50


def overlaps(
    values: ArrayLike,
    times: ArrayLike,
    *,
    cue: int | None = 0,
    title: str | None = None,
    colorbar: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Overlaps (T, *batch, P) against time, averaged over the batch and coloured by pattern.

    The cued pattern is red. Of more than 50 patterns, an evenly spaced selection is drawn.
    """
    ax, t, m = axes(ax), array(times), array(values)
    if m.ndim < 2 or t.shape != m.shape[:1]:
        raise ValueError(f"values has shape {m.shape} and times has {t.shape}. Pass run.overlaps, run.times.")
    count = m.shape[-1]
    m = np.ma.masked_invalid(m.reshape(len(t), -1, count)).mean(1)
    scale = ScalarMappable(Normalize(0, max(count - 1, 1)), colormaps["viridis"])
    for pattern in range(0, count, -(-count // _MOST_PATTERNS)):
        ax.plot(t, m[:, pattern], color=scale.cmap(scale.norm(pattern)), linewidth=0.9)
    if cue is not None:
        ax.plot(t, m[:, cue], color=RED, linewidth=1.8, label=f"pattern {cue} (cued)")
    if colorbar:
        ax.figure.colorbar(scale, ax=ax, label="pattern", pad=0.02, ticks=MaxNLocator(5, integer=True))
    ax.margins(x=0)
    return finish(ax, "time (s)", "overlap $m$", title)


def curves(
    x: ArrayLike | Mapping[str, Any],
    lines: Mapping[str, Any] | None = None,
    *,
    dots: Mapping[str, Any] | None = None,
    errors: Mapping[str, Any] | None = None,
    dots_x: ArrayLike | None = None,
    xlabel: str,
    ylabel: str,
    title: str | None = None,
    guide: float | None = None,
    log: str = "",
    ax: Axes | None = None,
) -> Axes:
    """Named `lines` and `dots` against `x`. A line and dots of the same name share a colour and a label.

    Each series is (n,), or (n, members) for a bundle. `x` may give each name its own positions, and
    `dots_x` gives the dots theirs. `errors` are the dots' error bars, `guide` is a dashed level, and `log`
    names the logarithmic axes: "x", "y" or "xy". A name that starts with "_" stays out of the legend.
    """
    ax, lines, dots, errors = axes(ax), lines or {}, dots or {}, errors or {}
    for index, name in enumerate({**lines, **dots}):
        where = array(x[name] if isinstance(x, Mapping) else x)
        if name in lines:
            y = array(lines[name]).reshape(len(where), -1)
            ax.plot(where, y, color=color(index), linewidth=1.5 if y.shape[1] == 1 else 0.8)[0].set_label(
                name
            )
        if name in dots:
            where = where if dots_x is None else array(dots_x)
            y = array(dots[name]).reshape(len(where), -1)
            bars = array(errors[name]).ravel() if name in errors else None
            label = "_" if name in lines else name
            spread = where.repeat(y.shape[1])
            ax.errorbar(
                spread,
                y.ravel(),
                bars,
                fmt="o",
                markersize=3,
                elinewidth=0.8,
                color=color(index),
                label=label,
            )
    if guide is not None:
        ax.axhline(guide, color=GREY, linestyle="--", linewidth=0.9)
    for axis in log:
        ax.set(**{f"{axis}scale": "log"})
    return finish(ax, xlabel, ylabel, title)


def histogram(
    samples: Mapping[str, Any],
    *,
    theory: Mapping[str, tuple[Any, Any]] | None = None,
    marks: Mapping[str, float] | None = None,
    bins: int = 40,
    xlabel: str,
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Probability densities of named `samples`, under `theory` curves (x, y) of the same names and vertical `marks`."""
    ax = axes(ax)
    for index, (name, values) in enumerate(samples.items()):
        ax.hist(array(values).ravel(), bins, density=True, color=color(index), alpha=0.5, label=name)
        if theory and name in theory:
            ax.plot(*map(array, theory[name]), color=color(index))
    for index, (name, position) in enumerate((marks or {}).items()):
        ax.axvline(position, color=("black", RED)[index % 2], linestyle=("-", "--")[index % 2], label=name)
    return finish(ax, xlabel, "probability density", title)
