"""Trainable layers, and constraints for training."""

from hebbtorch.nn.dale import Dale
from hebbtorch.nn.rnn import HebbianRNN

__all__ = ["Dale", "HebbianRNN"]
