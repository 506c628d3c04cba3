"""Simulator and spectrum toolkit for deep-Hebbian networks."""

import importlib
from typing import TYPE_CHECKING, Any

from hebbtorch import _moved, cells, nn
from hebbtorch._errors import ConvergenceError
from hebbtorch.analysis.activity import PrincipalComponents, power_spectrum, principal_components
from hebbtorch.analysis.attractors import Attractor, find_attractor
from hebbtorch.analysis.capacity import MeasuredCapacity, measure_capacity
from hebbtorch.analysis.fixed_points import FixedPoints, find_fixed_points
from hebbtorch.analysis.lyapunov import LyapunovSpectrum, lyapunov_spectrum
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
from hebbtorch.dynamics.records import Run, Stats
from hebbtorch.dynamics.simulate import simulate
from hebbtorch.dynamics.stimulus import Stimulus
from hebbtorch.meanfield.capacity import capacity
from hebbtorch.meanfield.results import Recall, SteadyState
from hebbtorch.meanfield.theory import MeanField
from hebbtorch.model.deferred import DeferredNetwork
from hebbtorch.model.dense import DenseNetwork
from hebbtorch.model.hebbian import HebbianNetwork
from hebbtorch.model.low_rank import LowRankNetwork
from hebbtorch.model.network import Network
from hebbtorch.model.populations import Populations
from hebbtorch.model.rules import DeepHebbianRule, LagRule, Rule
from hebbtorch.model.sparse import SparseNetwork
from hebbtorch.reading.patterns import Patterns, read_patterns
from hebbtorch.reading.reader import Series, read_series
from hebbtorch.reading.weights import Weights, read_weights
from hebbtorch.runs.stored import StoredRun, load_run
from hebbtorch.series.lagged import LaggedSpectrum, Scan, lagged_spectrum
from hebbtorch.spectra.eigen import eigenvalues
from hebbtorch.spectra.growth import transient_growth
from hebbtorch.spectra.overlaps import eigenvector_overlaps
from hebbtorch.spectra.response import linear_response
from hebbtorch.spectra.vectors import eigenvectors
from hebbtorch.theory.boundary import Boundary
from hebbtorch.theory.critical import critical_gamma
from hebbtorch.theory.gains import GaussianCurrents
from hebbtorch.theory.law import SpectralLaw
from hebbtorch.theory.through import CellLaw

if TYPE_CHECKING:
    from hebbtorch import plots as plots
    from hebbtorch.app.loading import load_network

__version__ = "0.2.0"

_moved.register_old_names()

__all__ = [
    "Attractor",
    "Boundary",
    "CellLaw",
    "ConvergenceError",
    "DeepHebbianRule",
    "DeferredNetwork",
    "DenseNetwork",
    "Erf",
    "ErfSigmoid",
    "FixedPoints",
    "GaussianCurrents",
    "HebbianNetwork",
    "LagRule",
    "LaggedSpectrum",
    "LowRankNetwork",
    "LyapunovSpectrum",
    "MeanField",
    "MeasuredCapacity",
    "Network",
    "Patterns",
    "Populations",
    "PrincipalComponents",
    "Recall",
    "Rule",
    "Run",
    "Scan",
    "Series",
    "SparseNetwork",
    "SpectralLaw",
    "Stats",
    "SteadyState",
    "Step",
    "Stimulus",
    "StoredRun",
    "Weights",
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
