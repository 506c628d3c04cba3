"""Pictures of runs, spectra and recordings, drawn with matplotlib.

Each function takes results, draws them on `ax`, and returns that `Axes`. Without `ax` it opens a new pyplot figure.
Samples are dots and theory is a line. Matplotlib loads with the first picture.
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
