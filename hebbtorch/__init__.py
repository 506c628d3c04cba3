"""Simulator and spectrum toolkit for deep-Hebbian networks."""

from hebbtorch.dynamics.measures import peak_overlap, replay_period
from hebbtorch.dynamics.simulate import simulate
from hebbtorch.model.hebbian import HebbianNetwork
from hebbtorch.model.network import DenseNetwork
from hebbtorch.model.rules import DeepHebbianRule, LagRule
from hebbtorch.spectra.eigen import eigenvalues, eigenvector_overlaps
