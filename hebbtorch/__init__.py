"""Simulator and spectrum toolkit for deep-Hebbian networks."""

from hebbtorch.app.stored import load_run
from hebbtorch.dynamics.measures import peak_overlap, replay_period
from hebbtorch.dynamics.simulate import simulate
from hebbtorch.model.hebbian import HebbianNetwork
from hebbtorch.model.network import DenseNetwork
from hebbtorch.model.rules import DeepHebbianRule, LagRule
from hebbtorch.spectra.eigen import eigenvalues, eigenvector_overlaps
from hebbtorch.theory.critical import critical_gamma
from hebbtorch.theory.equations import ConvergenceError
from hebbtorch.theory.gains import GaussianCurrents
from hebbtorch.theory.law import SpectralLaw

__version__ = "0.1.0"

__all__ = [
    "ConvergenceError",
    "DeepHebbianRule",
    "DenseNetwork",
    "GaussianCurrents",
    "HebbianNetwork",
    "LagRule",
    "SpectralLaw",
    "critical_gamma",
    "eigenvalues",
    "eigenvector_overlaps",
    "load_run",
    "peak_overlap",
    "replay_period",
    "simulate",
]
