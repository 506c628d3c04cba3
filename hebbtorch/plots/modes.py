"""Pictures of a recording's rotations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from hebbtorch._checks import ArrayLike
from hebbtorch.plots._common import COLORS, GREY, RED, array, axes, finish
from hebbtorch.plots.plane import spectrum

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from hebbtorch.series.lagged import LaggedSpectrum

_MOST_NAMES = 50


def lagged(found: LaggedSpectrum, *, title: str | None = None, ax: Axes | None = None) -> Axes:
    """The eigenvalues, the boundary for independent channels, the test's threshold and the outliers."""
    ax = spectrum(found.eigenvalues, label="recording", stability_line=False, ax=ax)
    if np.isfinite(found.threshold):
        for sign, label in ((1, "threshold for rotation"), (-1, "_")):
            ax.axhline(sign * found.threshold, color=GREY, linestyle="--", linewidth=0.9, label=label)
    if len(found.outliers):
        marked = np.concatenate([array(found.outliers), array(found.outliers).conj()])
        ax.scatter(marked.real, marked.imag, 70, facecolors="none", edgecolors=RED, label="outliers")
    return spectrum(
        None, found.boundary, label="independent channels", title=title, stability_line=False, ax=ax
    )


def mode(
    values: ArrayLike, names: Sequence[str], *, title: str | None = None, ax: Axes | None = None
) -> Axes:
    """The phase lead of each channel, earliest at the top, with a dot as large as its amplitude.

    Of more than 50 channels, the strongest are drawn. Names are shown as they are, never as mathtext.
    """
    ax, vector = axes(ax), array(values)
    strongest = np.argsort(-np.abs(vector))[:_MOST_NAMES]
    order = strongest[np.argsort(np.angle(vector[strongest]))]
    size = 4 + 90 * np.abs(vector[order] / np.abs(vector).max()) ** 2
    ax.scatter(np.angle(vector[order], deg=True), range(len(order)), size, COLORS[0], clip_on=False, zorder=3)
    labels = [" ".join(names[channel].split())[:32] for channel in order]
    ax.set_yticks(range(len(order)), labels, fontsize="small", parse_math=False, usetex=False)
    ax.set(xlim=(-180, 180), xticks=range(-180, 181, 90), ylim=(-1, len(order)))
    ax.grid(color="#EEEEEE")
    return finish(ax, "phase lead (degrees); dot size shows amplitude", "channel", title)
