"""Refuse a cell that could not work, when its network is built and not in the middle of a run."""

import inspect
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hebbtorch import _checks, _seeding
from hebbtorch._autograd import elementwise_derivatives
from hebbtorch.cells.base import Cell, at_rest, derivatives
from hebbtorch.cells.structure import Structure

# The built-in records of a run. Variables are recorded by name too, so none may have one of these names.
RECORDS = ("overlaps", "correlations", "variance", "population_rates", "rates", "states")
_DIFFERENCE_STEP = 0.01


def check_variables(cell: Any) -> None:
    """Check that `cell` is an instance of `Cell`, and that it names its variables and their values at rest."""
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
        if math.prod(getattr(value, "shape", ())) != 1:
            raise ValueError(
                f"{kind}.variables[{name!r}] has shape {tuple(value.shape)}. Give one number, and pass values that "
                "differ between neurons as the start."
            )
        _checks.number(f"{kind}.variables[{name!r}]", value)
        if name in RECORDS:
            raise ValueError(
                f"{kind} has a variable {name!r}, which is the name of a record. Choose another name."
            )


@torch.no_grad()
def check_cell(cell: Cell, like: Tensor) -> None:
    """Try `cell` on random variables shaped like `like`, and check that each neuron depends on itself alone."""
    for inner in cell.children():  # first, so that an error names the cell that is at fault
        if isinstance(inner, Cell):
            check_cell(inner, like)
    for method in ("rate", "output", "forward"):
        _check_signature(cell, method)
    stream, rest = _seeding.streams(0, "cell", 1)[0], [like, *at_rest(cell, like)]
    # Calls add axes in front of the batch, so the cell must work both without one and with one.
    _checked_results(cell, [each + _near_rest(_uniform(stream, like.shape, like)) for each in rest])
    for spread in (_near_rest, _far_from_rest):
        first, second = (
            [each + spread(_uniform(stream, (2, *like.shape), like)) for each in rest] for _ in range(2)
        )
        _check_elementwise(cell, first, second, _uniform(stream, first[0].shape, like) < 0.5)
        if Structure(cell, like).leaves_torch:
            _check_derivatives(cell, first)


def _uniform(stream: np.random.Generator, shape: Sequence[int], like: Tensor) -> Tensor:
    return torch.from_numpy(stream.random(tuple(shape), np.float32)).to(like.device, like.dtype)


def _near_rest(uniform: Tensor) -> Tensor:
    """Map uniform numbers to offsets a little above rest, where nearly any function is defined."""
    return 0.1 + uniform / 2


def _far_from_rest(uniform: Tensor) -> Tensor:
    """Map uniform numbers to offsets of up to 200 on either side, which pass any threshold."""
    return (12 * uniform - 6).sinh()


def _check_signature(cell: Cell, method: str) -> None:
    """Check that a method takes the variables in their order. They go by position, so a swap would raise no error."""
    expected = [*(["field"] if method == "forward" else []), *cell.variables]
    signature, name = inspect.signature(getattr(cell, method)), f"{type(cell).__name__}.{method}"
    remedy = f"Define it as {method}(self, {', '.join(expected)})."
    is_inherited = getattr(type(cell), method) is getattr(Cell, method) and method not in vars(cell)
    if is_inherited and method != "output":
        raise TypeError(f"{name} is missing. {remedy}")
    try:
        signature.bind(*expected)
    except TypeError:
        raise TypeError(f"{name} takes other arguments than it is given. {remedy}") from None
    if any(
        own != given and own in expected for own, given in zip(signature.parameters, expected, strict=False)
    ):
        raise TypeError(f"{name} has its arguments in another order than it is given them. {remedy}")


def _check_elementwise(cell: Cell, first: Sequence[Tensor], second: Sequence[Tensor], half: Tensor) -> None:
    """Switch half of the neurons from the `first` arguments to the `second`. The others' results must not change."""
    before = _checked_results(cell, first)
    half.view(-1)[:2] = half.new_tensor([True, False])  # so that neither half is empty
    for moved in (half, ~half):
        after = _checked_results(
            cell, [new.where(moved, old) for old, new in zip(first, second, strict=True)]
        )
        for (method, old), (_, new) in zip(before, after, strict=True):
            if not (moved | torch.isclose(old, new, rtol=1e-5, atol=1e-7, equal_nan=True)).all():
                raise ValueError(
                    f"{type(cell).__name__}.{method} is not elementwise: a neuron's result depends on other neurons, or "
                    "on chance. For a term that mixes neurons, override the network's forward. For noise, pass noise= "
                    "to simulate."
                )


def _check_derivatives(cell: Cell, arguments: Sequence[Tensor]) -> None:
    """Compare autograd's derivatives with finite differences, for a cell that computes outside torch.

    Autograd treats whatever goes through NumPy as a constant, unless an `autograd.Function` supplies the derivative.
    """

    def values(field: Tensor, *variables: Tensor) -> list[Tensor]:
        return [*derivatives(cell, field, variables), cell.output(*variables)]

    message = (
        f"{type(cell).__name__} computes outside torch, where autograd cannot find its Jacobian. Use torch's functions, "
        "and keep an array as a tensor, with self.register_buffer(name, torch.as_tensor(array))."
    )
    try:
        rows = elementwise_derivatives(values, arguments)
    except RuntimeError as error:
        raise ValueError(message) from error
    for index in range(len(arguments)):
        above, below = (
            values(*(each + step * (k == index) for k, each in enumerate(arguments)))
            for step in (_DIFFERENCE_STEP, -_DIFFERENCE_STEP)
        )
        for row, high, low in zip(rows, above, below, strict=True):
            rounding = (
                10
                * torch.finfo(arguments[0].dtype).eps
                * (high.abs() + arguments[index].abs())
                / _DIFFERENCE_STEP
            )
            by_autograd, by_difference = row[index], (high - low) / (2 * _DIFFERENCE_STEP)
            wrong = (by_difference - by_autograd).abs() > 0.05 * by_autograd.abs() + 1e-3 + rounding
            if wrong.float().mean() > 0.2:  # a few may lie on a kink
                raise ValueError(message)


def _checked_results(cell: Cell, arguments: Sequence[Tensor]) -> list[tuple[str, Tensor]]:
    """Call and check each of the cell's methods, and return every resulting tensor with the name of its method."""
    results = []
    for method, given in (("rate", arguments[1:]), ("output", arguments[1:]), ("forward", arguments)):
        name, copies = f"{type(cell).__name__}.{method}", [each.clone() for each in given]
        try:
            found = getattr(cell, method)(*copies)
        except (TypeError, ValueError, RuntimeError, IndexError) as error:
            raise _explained_error(cell, method, given[0], error) from error
        if not all(map(torch.equal, copies, given)):
            raise ValueError(f"{name} changes an argument in place. Write x = x + y, and not x += y.")
        tensors = list(found) if isinstance(found, list | tuple) and method == "forward" else [found]
        if method == "forward" and len(tensors) != len(cell.variables):
            raise ValueError(
                f"{name} returns {len(tensors)} value{'' if len(tensors) == 1 else 's'}, but its variables are "
                f"{', '.join(cell.variables)}. Return a tuple with one derivative for each, in that order."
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
            _misshapen_parameter_message(cell, like.shape)
            or f"{name} is not elementwise: it returns shape {tuple(result.shape)} for arguments of shape "
            f"{tuple(like.shape)}. For a term that mixes neurons, override the network's forward."
        )


def _explained_error(cell: Cell, method: str, like: Tensor, error: Exception) -> Exception:
    """Turn an error from one of the cell's methods into one that says what to change."""
    name, reason = f"{type(cell).__name__}.{method}", str(error).partition("\n")[0].rstrip(".")
    if isinstance(error, TypeError):
        return TypeError(
            f"{name} fails: {reason}. Use torch's operations, on tensors and not on NumPy's arrays."
        )
    return ValueError(
        _misshapen_parameter_message(cell, like.shape)
        or f"{name} fails on {like.dtype} variables of shape {tuple(like.shape)} on {like.device}: {reason}. It must be "
        "elementwise, so use torch.where in place of an if. For a term that mixes neurons, override the network's forward."
    )


def _misshapen_parameter_message(cell: Cell, shape: torch.Size) -> str | None:
    """Describe the first tensor of `cell` that does not broadcast to `shape`, or return None if all do."""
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
