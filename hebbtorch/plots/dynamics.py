"""Pictures of the measures of activity: its components, its frequencies, its tempo and its modes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hebbtorch._checks import ArrayLike
from hebbtorch.plots._common import array, axes, color, finish
from hebbtorch.plots.curves import curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from hebbtorch.analysis.activity import PrincipalComponents

_FREQUENCY = "frequency (1/s)"
_DECADES = 12  # that a logarithmic axis spans at most; anything smaller is rounding


def components(
    found: PrincipalComponents,
    times: ArrayLike | None = None,
    *,
    member: int = 0,
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a network's path in the plane of its first two principal components, coloured by time.

    Args:
        found: The result of `principal_components`, with at least two components.
        times: The time of each record. Without them, the colour counts the records.
        member: Which network of the batch to draw.
        title: A title above the picture.
        ax: The axes to draw on, or None for a new pyplot figure.

    Returns:
        The axes that were drawn on.
    """
    from matplotlib.collections import LineCollection

    ax, count = axes(ax), found.variances.shape[-1]
    if count < 2:
        raise ValueError(
            "There is one component, and this picture needs two. Pass k=2 or more to principal_components."
        )
    path = array(found.projections).reshape(len(found.projections), -1, count)[:, member, :2]
    shares = array(found.variances / found.total_variance[..., None]).reshape(-1, count)[member]
    t = np.arange(len(path)) if times is None else array(times)
    line = LineCollection(list(np.stack([path[:-1], path[1:]], 1)), array=t[:-1], linewidths=1.2)
    ax.figure.colorbar(
        ax.add_collection(line), ax=ax, label="record" if times is None else "time (s)", pad=0.02
    )
    ax.autoscale()
    ax.set_aspect("equal", adjustable="datalim")
    xlabel, ylabel = (
        f"component {rank} ({share:.0%} of the variance)" for rank, share in enumerate(shares[:2], 1)
    )
    return finish(ax, xlabel, ylabel, title)


def variances(found: PrincipalComponents, *, title: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw the share of the variance in each principal component, with a dot for each network.

    Args:
        found: The result of `principal_components`.
        title: A title above the picture.
        ax: The axes to draw on, or None for a new pyplot figure.

    Returns:
        The axes that were drawn on.
    """
    count = found.variances.shape[-1]
    shares = array(found.variances / found.total_variance[..., None]).reshape(-1, count).T
    dots = {f"participation ratio {found.participation_ratio.nanmean():.3g}": _above_rounding(shares)}
    return curves(
        np.arange(1, count + 1),
        dots=dots,
        xlabel="component",
        ylabel="share of the variance",
        log="y",
        title=title,
        ax=ax,
    )


def power(
    frequencies: ArrayLike, density: ArrayLike, *, title: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw a power spectrum on logarithmic axes, with a line for each network.

    Args:
        frequencies: The first result of `power_spectrum`.
        density: Its second result, of shape `(frequency, *batch)`.
        title: A title above the picture.
        ax: The axes to draw on, or None for a new pyplot figure.

    Returns:
        The axes that were drawn on.
    """
    lines = {"_": _above_rounding(array(density)[1:])}
    return curves(
        array(frequencies)[1:], lines, xlabel=_FREQUENCY, ylabel="power density", log="xy", title=title, ax=ax
    )


def response(
    frequencies: ArrayLike, amplitudes: ArrayLike, *, title: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the gain of a linear response against frequency, with a line for each network.

    The gain is the root mean square of the amplitudes over the neurons.

    Args:
        frequencies: The frequencies that were passed to `linear_response`.
        amplitudes: Its result, of shape `(frequency, *batch, N)`.
        title: A title above the picture.
        ax: The axes to draw on, or None for a new pyplot figure.

    Returns:
        The axes that were drawn on.
    """
    gains = np.sqrt((np.abs(array(amplitudes)) ** 2).mean(-1))
    return curves(
        array(frequencies),
        {"_": gains},
        xlabel=_FREQUENCY,
        ylabel="gain of the rates",
        log="y",
        title=title,
        ax=ax,
    )


def tempo(
    peaks: ArrayLike, dwells: ArrayLike | None = None, *, title: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw when each pattern peaks and how long it leads, with a dot for each network.

    Args:
        peaks: The result of `peak_times`, of shape `(*batch, pattern)`.
        dwells: The result of `dwell_times`, or None to leave those out.
        title: A title above the picture.
        ax: The axes to draw on, or None for a new pyplot figure.

    Returns:
        The axes that were drawn on.
    """
    named = {"peak time": peaks} if dwells is None else {"peak time": peaks, "time in the lead": dwells}
    dots = {name: array(values).reshape(-1, array(values).shape[-1]).T for name, values in named.items()}
    return curves(
        np.arange(len(dots["peak time"])), dots=dots, xlabel="pattern", ylabel="time (s)", title=title, ax=ax
    )


def vectors(rows: ArrayLike, *, title: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw over how many neurons each eigenvector or Lyapunov vector is spread.

    Each curve adds up a vector's squared entries, from the largest down. A curve that rises early is a vector
    that lives on few neurons.

    Args:
        rows: One network's vectors, of shape `(k, size)`.
        title: A title above the picture.
        ax: The axes to draw on, or None for a new pyplot figure.

    Returns:
        The axes that were drawn on.
    """
    ax, weights = axes(ax), np.abs(array(rows)) ** 2
    if weights.ndim != 2:
        raise ValueError(f"rows has shape {weights.shape}. Pass one network's vectors, (k, size).")
    held = np.sort(weights / weights.sum(-1, keepdims=True))[:, ::-1]
    for index, shares in enumerate(held):
        label = f"vector {index + 1}, on about {1 / (shares**2).sum():,.0f} entries" if index < 6 else "_"
        ax.plot(
            np.arange(1, len(shares) + 1),
            shares.cumsum(),
            color=color(min(index, 6)),
            linewidth=1.2,
            label=label,
        )
    ax.set(xscale="log", ylim=(0, 1.02))
    return finish(ax, "number of largest entries", "share of the squared length", title)


def _above_rounding(values: np.ndarray) -> np.ndarray:
    """Blank out the values that are too small to be more than rounding, which would stretch a logarithmic axis."""
    return np.where(values > 10.0**-_DECADES * np.nan_to_num(values).max(0), values, np.nan)
