"""Results in, matplotlib `Axes` out. Samples are dots, and theory is a line.

Every function draws on `ax`, or on a new pyplot figure if there is none. Matplotlib loads with the first
picture, so that a job without pictures does not wait for it.
"""

from hebbtorch.plots.curves import capacity, curves, histogram, overlaps
from hebbtorch.plots.dynamics import components, power, response, tempo, variances, vectors
from hebbtorch.plots.film import animation, film_strip
from hebbtorch.plots.maps import activity, heat_map, phase_diagram, verdicts
from hebbtorch.plots.modes import lagged, mode, raster, scan
from hebbtorch.plots.plane import plane_map, spectrum

__all__ = [
    "activity",
    "animation",
    "capacity",
    "components",
    "curves",
    "film_strip",
    "heat_map",
    "histogram",
    "lagged",
    "mode",
    "overlaps",
    "phase_diagram",
    "plane_map",
    "power",
    "raster",
    "response",
    "scan",
    "spectrum",
    "tempo",
    "variances",
    "vectors",
    "verdicts",
]
