"""Activations Φ and their derivatives."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from hebbtorch import _checks
from hebbtorch.couplings.span import Nonlinearity

Activation: TypeAlias = Callable[[Tensor], Tensor]

_NAMED: dict[str, Activation] = {"tanh": torch.tanh}


def resolve(activation: str | Activation, like: Tensor) -> Activation:
    """The callable for a name, or `activation` itself once it has proved to be elementwise."""
    if isinstance(activation, str):
        return _NAMED[_checks.choice("activation", activation, _NAMED)]
    if not callable(activation) or isinstance(activation, type):
        raise TypeError(
            f"activation={activation!r} is not a function. Pass 'tanh' or a function of a tensor."
        )
    probe = like.new_tensor([-0.5, 0.25, 1.0])
    argument = probe.clone()
    with torch.no_grad():
        whole, part = activation(argument), activation(probe[1:].clone())
    if not torch.equal(argument, probe):
        raise ValueError("activation changes its argument in place. Pass a version that does not.")
    shaped = isinstance(whole, Tensor) and whole.shape == probe.shape
    if not (shaped and torch.allclose(whole[1:], part, rtol=1e-2, equal_nan=True)):
        raise ValueError("activation is not elementwise. Pass a torch function that maps each current alone.")
    return activation


def derivative(activation: Activation, currents: Tensor) -> Tensor:
    """Φ′(r), itself differentiable."""
    if activation is torch.tanh:  # unlike 1 − tanh², this keeps its digits far out in the tails
        return 4 * torch.sigmoid(2 * currents) * torch.sigmoid(-2 * currents)
    try:
        return torch.func.grad(lambda r: activation(r).sum())(currents)
    except RuntimeError:  # it takes neither checkpoints nor the older kind of `autograd.Function`
        return _by_autograd(activation, currents)


def _by_autograd(activation: Activation, currents: Tensor) -> Tensor:
    keep = currents.requires_grad and torch.is_grad_enabled()
    with (
        torch.inference_mode(False),
        torch.enable_grad(),
        saved_tensors_hooks(Tensor.detach, lambda saved: saved),
    ):
        r = currents if keep else currents.detach().clone().requires_grad_()
        total = activation(r).sum()
        return (
            torch.autograd.grad(total, r, create_graph=keep)[0]
            if total.requires_grad
            else torch.zeros_like(r)
        )


def nonlinearity(activation: Activation) -> Nonlinearity:
    return Nonlinearity(activation, functools.partial(derivative, activation))
