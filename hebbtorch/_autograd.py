"""Derivatives of users' functions, in whatever mode torch is: under `no_grad`, a checkpoint or a `torch.func` transform."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from hebbtorch import _checks

Function = Callable[..., Sequence[Tensor]]


def is_transformed() -> bool:
    """Whether a transform of `torch.func` is at work, inside which autograd's own calls are not allowed."""
    return bool(torch._C._are_functorch_transforms_active())


@contextlib.contextmanager
def recording() -> Iterator[None]:
    """Record a graph that is independent of the caller's modes. A checkpoint round it must not take its tensors."""
    with (
        torch.inference_mode(False),
        torch.enable_grad(),
        saved_tensors_hooks(Tensor.detach, lambda saved: saved),
    ):
        yield


def as_variable(value: Tensor, *, differentiable: bool) -> Tensor:
    """A tensor of its own to differentiate by, inside `recording`. If `differentiable`, it stays in the graph."""
    if differentiable and value.requires_grad:
        return value.view_as(value)
    if differentiable and _checks.differentiated(value):  # in forward mode
        return value + value.new_zeros((), requires_grad=True)
    return (value.clone() if value.is_inference() else value).detach().requires_grad_()


def elementwise_derivatives(function: Function, arguments: Sequence[Tensor]) -> list[Sequence[Tensor]]:
    """The derivative of each result by each argument, for an elementwise function of arguments of one shape.

    They are differentiable themselves, if the results are.
    """
    if torch.compiler.is_compiling() or is_transformed():
        results, pull_back = torch.func.vjp(lambda *given: tuple(function(*given)), *arguments)[:2]
        return [
            pull_back(tuple(torch.full_like(each, float(row == k)) for k, each in enumerate(results)))
            for row in range(len(results))
        ]
    keep = torch.is_grad_enabled() and any(map(_checks.differentiated, function(*arguments)))
    with recording():
        given = [as_variable(each, differentiable=keep) for each in arguments]
        return [_gradients(result, given, keep) for result in function(*given)]


def pull_back(function: Callable[[Tensor], Tensor], point: Tensor, rows: Tensor) -> Tensor:
    """Each of the `rows`, (*batch, k, n), times the Jacobian of a function of the last axis at `point`, (*batch, n).

    The result is differentiable itself, if the function's value or the rows are.
    """
    rows, copies = (each.movedim(-2, 0) for each in torch.broadcast_tensors(rows, point[..., None, :]))
    if torch.compiler.is_compiling() or is_transformed():
        pulled: Tensor = torch.func.vjp(function, copies.contiguous())[1](rows)[0]
        return pulled.movedim(0, -2)
    keep = torch.is_grad_enabled() and any(map(_checks.differentiated, (function(point), rows)))
    with recording():
        given = as_variable(copies.contiguous(), differentiable=keep)
        weights = rows if keep else rows.detach().clone()
        return _gradients(function(given) * weights, [given], keep)[0].movedim(0, -2)


def _gradients(result: Tensor, arguments: Sequence[Tensor], keep: bool) -> Sequence[Tensor]:
    found: Sequence[Tensor | None] = [None] * len(arguments)
    if result.requires_grad:
        found = torch.autograd.grad(
            result.sum(), arguments, retain_graph=True, create_graph=keep, allow_unused=True
        )
    return [
        argument.new_zeros(()).expand(argument.shape) if each is None else each
        for each, argument in zip(found, arguments, strict=True)
    ]


def has_memory(values: Tensor) -> bool:
    """False under `torch.compile`, `torch.jit.trace` and `torch.func`, whose tensors only stand for numbers."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    try:
        values.detach().data_ptr()
    except RuntimeError:
        return False
    return True
