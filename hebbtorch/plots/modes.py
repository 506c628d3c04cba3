"""Pictures of a recording and its waves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from hebbtorch._checks import ArrayLike
from hebbtorch.plots._common import COLORS, RED, array, axes, finish, stride
from hebbtorch.plots.plane import spectrum

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from hebbtorch.series.lagged import LaggedSpectrum

_MAX_NAMES, _MIN_SAMPLES, _MAX_COLUMNS = 50, 150, 1000


def lagged(found: LaggedSpectrum, *, title: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw the eigenvalues of a recording's lagged correlation, under the boundary for independent channels.

    The eigenvalues of significant waves are ringed. The test's threshold applies to the filtered data, so `scan`
    draws it and this picture does not.

    Args:
        found: The result of `lagged_spectrum`.
        title: A title above the picture.
        ax: The axes to draw on, or None for a new pyplot figure.

    Returns:
        The axes that were drawn on.
    """
    ax = spectrum(found.eigenvalues, label="recording", stability_line=False, ax=ax)
    if len(found.outliers):
        marked = np.concatenate([array(found.outliers), array(found.outliers).conj()])
        ax.scatter(marked.real, marked.imag, 70, facecolors="none", edgecolors=RED, label="significant waves")
    heading = _with_verdict(title, found)
    return spectrum(
        None, found.boundary, label="independent channels", title=heading, stability_line=False, ax=ax
    )


def scan(found: LaggedSpectrum, *, title: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw how strongly channels lead each other at each lag that was tried, against what chance reaches.

    Args:
        found: The result of `lagged_spectrum`. It must have had enough samples for a test.
        title: A title above the picture.
        ax: The axes to draw on, or None for a new pyplot figure.

    Returns:
        The axes that were drawn on.
    """
    if found.scan is None:
        raise ValueError(
            "found has no scan, since it had too few samples for a test. Draw it with plots.lagged."
        )
    ax, (lags, strengths, bars) = axes(ax), map(array, found.scan)
    places = np.arange(len(lags))
    ax.bar(places, np.where(np.isfinite(bars), bars, np.nan), 0.8, color="#DDDDDD", label="within chance")
    ax.plot(places, strengths, "o-", color=COLORS[0], linewidth=0.8, label="recording")
    if len(found.outliers):
        shown = lags == found.lag if len(lags) > 1 else [True]
        ax.scatter(places[shown], strengths[shown], 150, facecolors="none", edgecolors=RED, label="lag shown")
    ax.set_xticks(places, [str(lag or "rule") for lag in lags], rotation=90 if len(lags) > 16 else 0)
    ax.set(xlim=(-1, len(lags)), ylim=(0, 1.3 * ax.get_ylim()[1]))
    return finish(ax, "lag (samples)", "strength of the leads, ‖A‖", _with_verdict(title, found))


def _with_verdict(title: str | None, found: LaggedSpectrum) -> str:
    """Add a line with the lag and the p-value to a title."""
    tried = 0 if found.scan is None else len(found.scan.lags)
    verdict = "no p-value" if np.isnan(found.p_value) else f"p = {found.p_value:.3g}"
    if found.lag is not None:
        lag = f"lag {found.lag}" if isinstance(found.lag, int) else "lags weighted by a rule"
        verdict = f"{lag} of {tried} scanned, {verdict}" if tried > 1 else f"{lag}, {verdict}"
    return f"{title}\n{verdict}" if title else verdict


def raster(
    values: ArrayLike,
    found: LaggedSpectrum,
    names: Sequence[str] | None = None,
    *,
    start: int = 0,
    samples: int | None = None,
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a recording with its earliest channel at the top, so that a sequence slants down to the right.

    Vertical lines divide the trials.

    Args:
        values: The recording that was passed to `lagged_spectrum`.
        found: The result of `lagged_spectrum`.
        names: The name of each channel. By default they are numbered.
        start: The first sample to draw.
        samples: How many samples to draw. By default six periods, and at least 150.
        title: A title above the picture.
        ax: The axes to draw on, or None for a new pyplot figure.

    Returns:
        The axes that were drawn on.
    """
    in_trials = np.ndim(array(values[0])) == 2  # type: ignore[index]
    trials = [array(trial) for trial in values] if in_trials else [array(values)]  # type: ignore[union-attr]
    x, period = np.concatenate(trials), float(found.periods[0]) if len(found.periods) else None
    if found.order is None or x.shape[1:] != found.order.shape or not 0 <= start < len(x):
        raise ValueError(
            f"values of shape {x.shape} do not fit found, or start={start}. Pass those that were analysed."
        )
    ax, order, step = axes(ax), array(found.order), 1 / (found.rate or 1)
    stop = min(len(x), start + (samples or max(_MIN_SAMPLES, round(6 * (period or 0)))))
    shown = ((x[start:stop] - x.mean(0)) / x.std(0))[:, order].T
    extent = ((start - 0.5) * step, (stop - 0.5) * step, len(order) - 0.5, -0.5)
    edges = np.linspace(0, stop - start, 1 + min(stop - start, _MAX_COLUMNS)).round().astype(int)
    # Neighbouring samples are averaged, or brief events would fall between the pixels.
    shown = np.add.reduceat(shown, edges[:-1], 1) / np.diff(edges)
    limit = max(1, np.quantile(np.abs(shown), 0.99))
    image = ax.imshow(
        shown, "RdBu_r", vmin=-limit, vmax=limit, aspect="auto", extent=extent, interpolation="nearest"
    )
    ax.figure.colorbar(image, ax=ax, label="standard deviations", pad=0.02)
    ends = np.cumsum([len(trial) for trial in trials])
    ax.vlines((ends[(start < ends) & (ends < stop)] - 0.5) * step, *extent[2:], colors="black", linewidth=0.8)
    named = range(0, len(order), stride(len(order), _MAX_NAMES))
    _name_rows(ax, named, [str(channel) if names is None else names[channel] for channel in order[named]])
    xlabel, ylabel = "time (s)" if found.rate else "time (samples)", "channel, earliest first"
    if len(trials) > 1:
        xlabel += ", with the trials end to end"
    if period is None:
        ylabel += " (not significant)"
    return finish(ax, xlabel, _with_share_named(ylabel, named), title)


def mode(
    values: ArrayLike, names: Sequence[str], *, title: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the phase lead of each channel in one wave, with a dot as large as its amplitude.

    The earliest channel is at the top. All channels are drawn, and up to 50 are named.

    Args:
        values: One row of `LaggedSpectrum.modes`.
        names: The name of each channel.
        title: A title above the picture.
        ax: The axes to draw on, or None for a new pyplot figure.

    Returns:
        The axes that were drawn on.
    """
    ax, vector = axes(ax), array(values)
    order = np.argsort(np.angle(vector))
    named = range(0, len(order), stride(len(order), _MAX_NAMES))
    size = (4 + 90 * np.abs(vector[order] / np.abs(vector).max()) ** 2) / named.step
    ax.scatter(np.angle(vector[order], deg=True), range(len(order)), size, COLORS[0], clip_on=False, zorder=3)
    _name_rows(ax, named, [names[channel] for channel in order[named]])
    ax.set(xlim=(-180, 180), xticks=range(-180, 181, 90), ylim=(-1, len(order)))
    ax.grid(color="#EEEEEE")
    ylabel = _with_share_named("channel", named)
    return finish(ax, "phase lead (degrees); dot size shows amplitude", ylabel, title)


def _with_share_named(label: str, named: range) -> str:
    return f"{label}; 1 in {named.step} named" if named.step > 1 else label


def _name_rows(ax: Axes, rows: range, names: list[str]) -> None:
    """Label rows with channels' names, which are shown as typed and never read as mathtext."""
    labels = [" ".join(name.split())[:32] for name in names]
    ax.set_yticks(rows, labels, fontsize="small", parse_math=False, usetex=False)
