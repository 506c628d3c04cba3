"""Pictures of the complex plane."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hebbtorch._checks import ArrayLike
from hebbtorch.plots._common import COLORS, GREY, array, axes, finish

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from hebbtorch.theory.boundary import Boundary


def spectrum(
    eigenvalues: ArrayLike | None = None,
    boundary: Boundary | None = None,
    *,
    label: str | None = None,
    color: str | None = None,
    title: str | None = None,
    stability_line: bool = True,
    outliers: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Sampled eigenvalues under the theory's boundary and its `outliers`, with the line Re λ = 1.

    To lay several spectra over each other, give each its own `label` and `color`.
    """
    ax, first = axes(ax), ax is None or not ax.has_data()
    if eigenvalues is not None:
        values = array(eigenvalues).ravel()
        size = float(np.clip(120 / np.sqrt(max(len(values), 1)), 1.5, 14))
        name = "sampled" if label is None else label if boundary is None else "_"
        ax.scatter(
            values.real,
            values.imag,
            size,
            color or COLORS[0],
            linewidths=0,
            alpha=0.6,
            label=name,
            rasterized=True,
        )
    if boundary is not None:
        _outline(ax, boundary, color or "black", label or "theory")
    if outliers is not None and len(points := array(outliers).ravel()):
        name = "outliers (theory)" if label is None else "_"
        ax.scatter(points.real, points.imag, 60, "none", edgecolors=color or "black", label=name)
    if stability_line and first:
        ax.axvline(1, color=GREY, linestyle="--", linewidth=0.9)
    ax.set_aspect("equal", adjustable="datalim")
    return finish(ax, r"Re $\lambda$", r"Im $\lambda$", title)


def plane_map(
    w: ArrayLike,
    values: ArrayLike,
    boundary: Boundary | None = None,
    *,
    label: str = "density",
    title: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """`values` on the 2-d grid `w`, in logarithmic colour, and blank where they are zero."""
    from matplotlib.colors import LogNorm

    ax, grid, shown = axes(ax), array(w), array(values)
    shown = np.ma.masked_where(~(np.isfinite(shown) & (shown > 0)), shown)
    if shown.count():
        low, high = np.quantile(shown.compressed(), [0.01, 0.995])
        norm = LogNorm(min(low, high / 2), high)
        mesh = ax.pcolormesh(grid.real, grid.imag, shown, norm=norm, shading="nearest", rasterized=True)
        ax.figure.colorbar(mesh, ax=ax, label=label, extend="both", pad=0.02)
    if boundary is not None:
        _outline(ax, boundary, "black", "_", width=0.5)
    ax.axvline(1, color=GREY, linestyle="--", linewidth=0.9)
    ax.set_aspect("equal")
    return finish(ax, r"Re $\lambda$", r"Im $\lambda$", title)


def _outline(ax: Axes, boundary: Boundary, color: str, label: str, width: float = 0.8) -> None:
    for index, curve in enumerate(map(array, [*boundary.outer, *boundary.voids])):
        ax.plot(curve.real, curve.imag, color=color, linewidth=width, label="_" if index else label)
