"""Refuse a cell that could not work, when its network is built and not in the middle of a run."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hebbtorch import _checks, _seeding
from hebbtorch.cells.base import Cell, at_rest

RECORDS = ("overlaps", "correlations", "variance", "rates", "states")  # so no variable can have these names


def check_variables(cell: Any) -> None:
    if isinstance(cell, type) and issubclass(cell, Cell):
        raise TypeError(f"cell={cell.__name__} is a class. Pass an instance, as in {cell.__name__}().")
    if not isinstance(cell, Cell):
        raise TypeError(
            f"cell is a {type(cell).__name__}. Pass a cell, such as ht.cells.Current('relu') or your subclass of ht.cells.Cell."
        )
    kind, variables = type(cell).__name__, getattr(cell, "variables", None)
    if not hasattr(cell, "_modules"):
        raise TypeError(f"{kind}.__init__ does not call super().__init__(). Call that first.")
    if not (
        isinstance(variables, Mapping) and variables and all(isinstance(name, str) for name in variables)
    ):
        raise TypeError(
            f"{kind}.variables does not name its variables. Give each with its value at rest, as in "
            "variables = {'voltage': 0.0}."
        )
    for name, value in variables.items():
        _checks.number(f"{kind}.variables[{name!r}]", value)
        if name in RECORDS:
            raise ValueError(
                f"{kind} has a variable {name!r}, which is the name of a record. Choose another name."
            )


@torch.no_grad()
def check_cell(cell: Cell, like: Tensor) -> None:
    """Try `cell` on random variables of the shape of `like`, (*batch, N), and see that each neuron depends on itself alone."""
    for inner in cell.children():  # first, so that an error names the cell that is at fault
        if isinstance(inner, Cell):
            check_cell(inner, like)
    stream = _seeding.streams(0, "cell", 1)[0]

    def uniform(*shape: int) -> Tensor:
        return torch.from_numpy(stream.random(shape, np.float32)).to(like.device, like.dtype)

    # Calls add axes in front of the batch, so the cell must work both without one and with one.
    for shape in (like.shape, (2, *like.shape)):
        arguments = [value + 0.1 + uniform(*shape) / 2 for value in (like, *at_rest(cell, like))]
        before = _results(cell, arguments)
    half = uniform(*shape) < 0.5
    half.view(-1)[:2] = half.new_tensor([True, False])
    for moved in (half, ~half):
        after = _results(cell, [each + moved * (0.1 + uniform(*shape)) for each in arguments])
        for (method, old), (_, new) in zip(before, after, strict=True):
            if not (moved | torch.isclose(old, new, rtol=1e-5, atol=1e-7, equal_nan=True)).all():
                raise ValueError(
                    f"{type(cell).__name__}.{method} is not elementwise: a neuron's result depends on other neurons, or "
                    "on chance. For a term that mixes neurons, override the network's forward. For noise, pass noise= "
                    "to simulate."
                )


def _results(cell: Cell, arguments: Sequence[Tensor]) -> list[tuple[str, Tensor]]:
    """Each tensor that the cell's methods return, with the name of its method."""
    results = []
    for method, given in (("rate", arguments[1:]), ("output", arguments[1:]), ("forward", arguments)):
        name, copies = f"{type(cell).__name__}.{method}", [each.clone() for each in given]
        try:
            found = getattr(cell, method)(*copies)
        except (TypeError, ValueError, RuntimeError, IndexError) as error:
            raise _failure(cell, method, given[0], error) from error
        if not all(map(torch.equal, copies, given)):
            raise ValueError(f"{name} changes an argument in place. Write x = x + y, and not x += y.")
        tensors = list(found) if isinstance(found, list | tuple) and method == "forward" else [found]
        if method == "forward" and len(tensors) != len(cell.variables):
            raise ValueError(
                f"{name} returns {len(tensors)} value{'' if len(tensors) == 1 else 's'}, but its variables are "
                f"{', '.join(cell.variables)}. Return one derivative for each, in that order."
            )
        for each in tensors:
            _check_result(cell, name, each, given[0])
            results.append((method, each))
    return results


def _check_result(cell: Cell, name: str, result: Any, like: Tensor) -> None:
    if not (isinstance(result, Tensor) and result.is_floating_point()):
        came = f"a tensor of {result.dtype}" if isinstance(result, Tensor) else f"a {type(result).__name__}"
        raise TypeError(
            f"{name} returns {came}. Return a tensor of floats like its arguments, such as 0 * x."
        )
    if result.shape != like.shape:
        raise ValueError(
            _wrong_parameter(cell, like.shape)
            or f"{name} is not elementwise: it returns shape {tuple(result.shape)} for arguments of shape "
            f"{tuple(like.shape)}. For a term that mixes neurons, override the network's forward."
        )


def _failure(cell: Cell, method: str, like: Tensor, error: Exception) -> Exception:
    name, reason = f"{type(cell).__name__}.{method}", str(error).partition("\n")[0].rstrip(".")
    signature = ", ".join(["self", *(["field"] if method == "forward" else []), *cell.variables])
    if isinstance(error, NotImplementedError | TypeError):
        return TypeError(
            f"{name} fails: {reason}. Define it as {method}({signature}), in torch's operations."
        )
    return ValueError(
        _wrong_parameter(cell, like.shape)
        or f"{name} fails on {like.dtype} variables of shape {tuple(like.shape)} on {like.device}: {reason}. It must be "
        "elementwise, so use torch.where in place of an if. For a term that mixes neurons, override the network's forward."
    )


def _wrong_parameter(cell: Cell, shape: torch.Size) -> str | None:
    """What to say of the first tensor of `cell` that does not broadcast to `shape`."""
    for path, module in cell.named_modules():
        for name, value in (vars(module) | module._parameters | module._buffers).items():
            if isinstance(value, Tensor | np.ndarray) and not _broadcasts_to(value.shape, shape):
                return (
                    f"The cell's {f'{path}.{name}'.lstrip('.')} has shape {tuple(value.shape)}, which does not broadcast "
                    f"to the network's batch and neurons, {tuple(shape)}. Pass a number, ({shape[-1]},) for a value in "
                    "each neuron, or (*batch, 1) for one in each network of a batch."
                )
    return None


def _broadcasts_to(own: Sequence[int], shape: Sequence[int]) -> bool:
    pairs = zip(reversed(own), reversed(shape), strict=False)
    return len(own) <= len(shape) and all(size in (1, wanted) for size, wanted in pairs)
