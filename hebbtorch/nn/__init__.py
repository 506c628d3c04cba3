"""Trainable layers."""

from hebbtorch.nn.rnn import HebbianRNN

__all__ = ["HebbianRNN"]
