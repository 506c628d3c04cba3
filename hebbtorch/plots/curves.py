"""Curves and histograms."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from hebbtorch._checks import ArrayLike
from hebbtorch.plots._common import GREY, RED, array, axes, color, finish, stride

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Positions: TypeAlias = ArrayLike | Mapping[str, Any]
"""Positions along the x axis: one array for all series, or a dict with an array for each name."""

_MAX_PATTERNS = 50


def overlaps(
    values: ArrayLike,
    times: ArrayLike,
    *,
    cue: int | None = 0,
    title: str | None = None,
    colorbar: bool = True,
    ylabel: str = "overlap $m$",
    ax: Axes | None = None,
) -> Axes:
    """Draw the overlaps against time, with a curve for each pattern.

    The curves are means over the batch. Of more than 50 patterns, an evenly spaced selection is drawn.

    Args:
        values: A run's overlaps or correlations, of shape `(time, *batch, pattern)`.
        times: The time of each record.
        cue: The pattern to draw in red, or None for none.
        colorbar: Whether to add the scale that tells the patterns apart.
        ylabel: The label of the vertical axis.
        title: A title above the picture.
        ax: The axes to draw on, or None for a new pyplot figure.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> net = ht.HebbianNetwork.random(ht.DeepHebbianRule(0, 1.5), neurons=300, num_patterns=6, seed=0)
        >>> run = ht.simulate(net, net.patterns[0], duration=0.2)
        >>> ax = ht.plots.overlaps(run.overlaps, run.times)
        >>> ax.get_xlabel()
        'time (s)'
    """
    from matplotlib import cm, colors, ticker

    ax, t, m = axes(ax), array(times), array(values)
    if m.ndim < 2 or t.shape != m.shape[:1]:
        raise ValueError(f"values has shape {m.shape} and times has {t.shape}. Pass run.overlaps, run.times.")
    count = m.shape[-1]
    m = np.ma.masked_invalid(m.reshape(len(t), -1, count)).mean(1)
    scale = cm.ScalarMappable(colors.Normalize(0, max(count - 1, 1)), "viridis")
    for pattern in range(0, count, stride(count, _MAX_PATTERNS)):
        ax.plot(t, m[:, pattern], color=scale.cmap(pattern / max(count - 1, 1)), linewidth=0.9)
    if cue is not None:
        ax.plot(t, m[:, cue], color=RED, linewidth=1.8, label=f"pattern {cue} (cued)")
    if colorbar:
        ax.figure.colorbar(scale, ax=ax, label="pattern", pad=0.02, ticks=ticker.MaxNLocator(5, integer=True))
    ax.margins(x=0)
    return finish(ax, "time (s)", ylabel, title)


def curves(
    x: Positions,
    lines: Mapping[str, Any] | None = None,
    *,
    dots: Mapping[str, Any] | None = None,
    errors: Mapping[str, Any] | None = None,
    dots_x: Positions | None = None,
    xlabel: str,
    ylabel: str,
    title: str | None = None,
    guide: float | None = None,
    dashed: Collection[str] = (),
    width: float | None = None,
    log: str = "",
    guide_label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw named lines and dots against one variable.

    A line and dots of the same name share a colour and a legend entry, which suits a theory and its samples.
    A name that starts with an underscore stays out of the legend.

    Args:
        x: The positions of the lines, of shape `(n,)`, or a dict with positions for each name.
        lines: The values of each line by name, of shape `(n,)`, or `(n, members)` for a bundle of lines.
        dots: The values of each set of dots by name, shaped like those of a line.
        errors: Errors by name. They are drawn as bars on dots, or else as a band round the line.
        dots_x: The positions of the dots, if they are not those of the lines.
        xlabel: The label of the horizontal axis.
        ylabel: The label of the vertical axis.
        guide: The height of a dashed horizontal line.
        guide_label: The name of that line in the legend.
        dashed: The names of the lines to draw dashed.
        width: The width of the lines, in points.
        log: The axes that are logarithmic: `"x"`, `"y"` or `"xy"`.
        title: A title above the picture.
        ax: The axes to draw on, or None for a new pyplot figure.

    Returns:
        The axes that were drawn on.

    Examples:
        >>> gammas, edges = [0.5, 1.0, 1.5], {"right edge": [0.52, 1.05, 1.57]}
        >>> ax = ht.plots.curves(gammas, edges, xlabel="γ", ylabel="Re λ", guide=1, guide_label="stability limit")
    """
    ax, lines, dots, errors = axes(ax), lines or {}, dots or {}, errors or {}

    def series(name: str, positions: Positions, values: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        where = array(positions[name] if isinstance(positions, Mapping) else positions)
        return where, array(values[name]).reshape(len(where), -1)

    for index, name in enumerate({**lines, **dots}):
        error = array(errors[name]).ravel() if name in errors else None
        if name in lines:
            where, y = series(name, x, lines)
            style = "--" if name in dashed else "-"
            thickness = width or (1.5 if y.shape[1] == 1 else 0.8)
            ax.plot(where, y, style, color=color(index), linewidth=thickness)[0].set_label(name)
            if error is not None and name not in dots:
                ax.fill_between(
                    where, y[:, 0] - error, y[:, 0] + error, color=color(index), alpha=0.3, linewidth=0
                )
        if name in dots:
            where, y = series(name, x if dots_x is None else dots_x, dots)
            label = "_" if name in lines else name
            ax.errorbar(
                where.repeat(y.shape[1]),
                y.ravel(),
                error,
                fmt="o",
                markersize=3.5,
                elinewidth=0.8,
                color=color(index),
                label=label,
            )
    if not isinstance(x, Mapping) and array(x).dtype.kind in "iu":
        ax.locator_params("x", integer=True, min_n_ticks=1)
    if guide is not None:
        ax.axhline(guide, color=GREY, linestyle="--", linewidth=0.9, label=guide_label or "_")
    for axis in log:
        ax.set(**{f"{axis}scale": "log"})
    return finish(ax, xlabel, ylabel, title)


def capacity(
    loads: ArrayLike,
    peaks: ArrayLike,
    theory: tuple[ArrayLike, ArrayLike] | None = None,
    *,
    threshold: float = 0.1,
    marks: Mapping[str, tuple[float, float]] | None = None,
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw how well the end of a sequence is recalled against the load, as a capacity search found it.

    Args:
        loads: The load of each network that was run, from `MeasuredCapacity.loads`.
        peaks: Each network's highest correlation with the last pattern, from `MeasuredCapacity.peaks`.
        theory: Loads and peaks to draw as the mean field's line.
        threshold: The correlation that counts as recall, drawn as a dashed line.
        marks: Capacities to mark, each as its value and its standard error, by the name of its source.
        title: A title above the picture.
        ax: The axes to draw on, or None for a new pyplot figure.

    Returns:
        The axes that were drawn on.
    """
    from matplotlib import ticker

    ax = axes(ax)
    if theory is not None:
        ax.plot(*map(array, theory), color=color(0), label="mean field")
    ax.plot(array(loads), array(peaks), "o", markersize=3.5, alpha=0.8, color=color(1), label="a network")
    ax.axhline(threshold, color=GREY, linestyle="--", linewidth=0.9, label="threshold")
    for index, (name, (place, error)) in enumerate((marks or {}).items(), 2 - len(marks or {})):
        label = f"capacity of the {name}: {place:.3g}" + (f" ± {error:.2g}" if error else "")
        ax.axvline(place, color=color(index), linestyle=":", label=label)
        ax.axvspan(place - error, place + error, color=color(index), alpha=0.2, linewidth=0)
    ax.set(xscale="log", ylim=(0, None))
    if (decades := np.ptp(np.log10(ax.get_xlim()))) < 2.5:
        ax.xaxis.set_major_locator(
            ticker.LogLocator(subs=(1, 2, 5) if decades > 1.2 else (1, 1.5, 2, 3, 5, 7))
        )
    ax.xaxis.set(major_formatter="{x:g}", minor_formatter=ticker.NullFormatter())
    return finish(ax, "load $α$", "highest correlation with the last pattern", title)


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
    """Draw the probability densities of named samples.

    Args:
        samples: The values of each sample by name, of any shape.
        theory: Curves `(x, y)` to draw over the samples of the same names.
        marks: Positions to mark with vertical lines, by name.
        bins: The number of bins.
        xlabel: The label of the horizontal axis.
        title: A title above the picture.
        ax: The axes to draw on, or None for a new pyplot figure.

    Returns:
        The axes that were drawn on.
    """
    ax = axes(ax)
    for index, (name, values) in enumerate(samples.items()):
        ax.hist(array(values).ravel(), bins, density=True, color=color(index), alpha=0.5, label=name)
        if theory and name in theory:
            ax.plot(*map(array, theory[name]), color=color(index))
    for index, (name, position) in enumerate((marks or {}).items()):
        ax.axvline(position, color=("black", RED)[index % 2], linestyle=("-", "--")[index % 2], label=name)
    ax.locator_params("x", nbins=5)
    return finish(ax, xlabel, "probability density", title)
