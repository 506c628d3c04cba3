"""Derivatives of users' functions that work in any mode: under `no_grad`, a checkpoint or `torch.func`."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from hebbtorch import _checks

Function = Callable[..., Sequence[Tensor]]


def is_transformed() -> bool:
    """Whether a `torch.func` transform is active. `torch.autograd.grad` may not be called inside one."""
    return bool(torch._C._are_functorch_transforms_active())


@contextlib.contextmanager
def recording() -> Iterator[None]:
    """Turn autograd on for a graph of our own, whatever mode the caller is in.

    The hooks override those of an enclosing checkpoint, which would otherwise discard the graph's saved
    tensors.
    """
    with (
        torch.inference_mode(False),
        torch.enable_grad(),
        saved_tensors_hooks(Tensor.detach, lambda saved: saved),
    ):
        yield


def as_variable(value: Tensor, *, differentiable: bool) -> Tensor:
    """Return `value` as a new tensor to differentiate with respect to. Call it inside `recording`.

    If `differentiable`, the new tensor stays connected to the graph of `value`. Otherwise it is a leaf.
    """
    if differentiable and value.requires_grad:
        return value.view_as(value)
    if differentiable and _checks.differentiated(value):  # in forward mode
        return value + value.new_zeros((), requires_grad=True)
    return (value.clone() if value.is_inference() else value).detach().requires_grad_()


def elementwise_derivatives(function: Function, arguments: Sequence[Tensor]) -> list[Sequence[Tensor]]:
    """Differentiate an elementwise function, whose arguments all have one shape.

    Entry `[i][j]` is the derivative of result i with respect to argument j. If the results carry gradients,
    so do their derivatives.
    """
    if torch.compiler.is_compiling() or is_transformed():
        results, pull_back = torch.func.vjp(lambda *given: tuple(function(*given)), *arguments)[:2]
        return [
            pull_back(tuple(torch.full_like(each, float(row == k)) for k, each in enumerate(results)))
            for row in range(len(results))
        ]
    keep_graph = torch.is_grad_enabled() and any(map(_checks.differentiated, function(*arguments)))
    with recording():
        given = [as_variable(each, differentiable=keep_graph) for each in arguments]
        return [_gradients(result, given, keep_graph) for result in function(*given)]


def pull_back(function: Callable[[Tensor], Tensor], point: Tensor, rows: Tensor) -> Tensor:
    """Multiply each of the `rows` by the Jacobian of `function` at `point`: a vector–Jacobian product.

    `function` acts on the last axis. `rows` is (*batch, k, n) and `point` is (*batch, n). If the function's
    value or the rows carry gradients, so does the result.
    """
    rows, copies = (each.movedim(-2, 0) for each in torch.broadcast_tensors(rows, point[..., None, :]))
    if torch.compiler.is_compiling() or is_transformed():
        pulled: Tensor = torch.func.vjp(function, copies.contiguous())[1](rows)[0]
        return pulled.movedim(0, -2)
    keep_graph = torch.is_grad_enabled() and any(map(_checks.differentiated, (function(point), rows)))
    with recording():
        given = as_variable(copies.contiguous(), differentiable=keep_graph)
        weights = rows if keep_graph else rows.detach().clone()
        return _gradients(function(given) * weights, [given], keep_graph)[0].movedim(0, -2)


def _gradients(result: Tensor, arguments: Sequence[Tensor], keep_graph: bool) -> Sequence[Tensor]:
    """The gradient of `result.sum()` with respect to each argument, with zeros where it has no effect."""
    found: Sequence[Tensor | None] = [None] * len(arguments)
    if result.requires_grad:
        found = torch.autograd.grad(
            result.sum(), arguments, retain_graph=True, create_graph=keep_graph, allow_unused=True
        )
    return [
        argument.new_zeros(()).expand(argument.shape) if each is None else each
        for each, argument in zip(found, arguments, strict=True)
    ]


def has_storage(values: Tensor) -> bool:
    """Whether the tensor has real storage. It has none under `torch.compile`, `jit.trace` or `torch.func`."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return False
    try:
        values.detach().data_ptr()
    except RuntimeError:
        return False
    return True
