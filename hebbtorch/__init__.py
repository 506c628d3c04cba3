"""Simulator and spectrum toolkit for deep-Hebbian networks."""

import importlib
from typing import TYPE_CHECKING, Any

from hebbtorch import _moved, cells, nn
from hebbtorch._errors import ConvergenceError
from hebbtorch.analysis.activity import power_spectrum, principal_components
from hebbtorch.analysis.attractors import find_attractor
from hebbtorch.analysis.capacity import measure_capacity
from hebbtorch.analysis.fixed_points import find_fixed_points
from hebbtorch.analysis.lyapunov import lyapunov_spectrum
from hebbtorch.analysis.measures import (
    autocorrelation,
    decay_time,
    peak_overlap,
    replay_period,
    replay_speed,
    trajectory_distance,
)
from hebbtorch.analysis.turns import dwell_times, peak_times
from hebbtorch.cells.activations import Erf, ErfSigmoid, Step
from hebbtorch.dynamics.simulate import simulate
from hebbtorch.dynamics.stimulus import Stimulus
from hebbtorch.meanfield.capacity import capacity
from hebbtorch.meanfield.theory import MeanField
from hebbtorch.model.deferred import DeferredNetwork
from hebbtorch.model.dense import DenseNetwork
from hebbtorch.model.hebbian import HebbianNetwork
from hebbtorch.model.low_rank import LowRankNetwork
from hebbtorch.model.populations import Populations
from hebbtorch.model.rules import DeepHebbianRule, LagRule
from hebbtorch.model.sparse import SparseNetwork
from hebbtorch.reading.patterns import read_patterns
from hebbtorch.reading.reader import read_series
from hebbtorch.reading.weights import read_weights
from hebbtorch.runs.stored import load_run
from hebbtorch.series.lagged import lagged_spectrum
from hebbtorch.spectra.eigen import eigenvalues
from hebbtorch.spectra.growth import transient_growth
from hebbtorch.spectra.overlaps import eigenvector_overlaps
from hebbtorch.spectra.response import linear_response
from hebbtorch.spectra.vectors import eigenvectors
from hebbtorch.theory.critical import critical_gamma
from hebbtorch.theory.gains import GaussianCurrents
from hebbtorch.theory.law import SpectralLaw

if TYPE_CHECKING:
    from hebbtorch import plots as plots
    from hebbtorch.app.loading import load_network

__version__ = "0.1.0"

_moved.register_old_names()

__all__ = [
    "ConvergenceError",
    "DeepHebbianRule",
    "DeferredNetwork",
    "DenseNetwork",
    "Erf",
    "ErfSigmoid",
    "GaussianCurrents",
    "HebbianNetwork",
    "LagRule",
    "LowRankNetwork",
    "MeanField",
    "Populations",
    "SparseNetwork",
    "SpectralLaw",
    "Step",
    "Stimulus",
    "autocorrelation",
    "capacity",
    "cells",
    "critical_gamma",
    "decay_time",
    "dwell_times",
    "eigenvalues",
    "eigenvector_overlaps",
    "eigenvectors",
    "find_attractor",
    "find_fixed_points",
    "lagged_spectrum",
    "linear_response",
    "load_network",
    "load_run",
    "lyapunov_spectrum",
    "measure_capacity",
    "nn",
    "peak_overlap",
    "peak_times",
    "power_spectrum",
    "principal_components",
    "read_patterns",
    "read_series",
    "read_weights",
    "replay_period",
    "replay_speed",
    "simulate",
    "trajectory_distance",
    "transient_growth",
]


def __getattr__(name: str) -> Any:
    """`ht.plots` and `ht.load_network` load on first use, since matplotlib and Hydra take long to import."""
    if name == "plots":
        return importlib.import_module("hebbtorch.plots")
    if name == "load_network":
        return importlib.import_module("hebbtorch.app.loading").load_network
    raise AttributeError(f"module 'hebbtorch' has no attribute {name!r}")
