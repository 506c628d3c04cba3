"""The theories follow one neuron that stands for all. This checks that a cell allows that, and linearises it."""

import contextlib
import copy
import itertools
from collections.abc import Mapping

import torch
from torch import Tensor

from hebbtorch import _checks
from hebbtorch.cells.base import Cell, at_rest, derivatives
from hebbtorch.cells.checks import check_cell, check_variables
from hebbtorch.cells.linearization import Linearization


class DiffersByNeuronError(ValueError):
    """The cell's parameters or its state at rest differ between neurons, so no single neuron stands for all."""


def one_neuron(cell: Cell) -> Tensor:
    """Check that `cell` is the same in all neurons, and return zeros of shape (1,) to call it with.

    They are on the cell's device, and in float64 unless the cell fails on that dtype.
    """
    check_variables(cell)
    tensors = [
        each for each in itertools.chain(cell.parameters(), cell.buffers()) if each.is_floating_point()
    ]
    like = torch.zeros(1, dtype=torch.float64, device=tensors[0].device if tensors else "cpu")
    with contextlib.suppress(TypeError, NotImplementedError):  # check_cell has better messages for these
        try:
            _require_alike(cell, like)
        except RuntimeError:  # a float32 module in the cell refuses float64
            _require_alike(cell, like := like.to(tensors[0].dtype if tensors else like.dtype))
    check_cell(cell, like.expand(4))
    return like


@torch.no_grad()
def _require_alike(cell: Cell, like: Tensor) -> None:
    """Call the cell on one neuron. A parameter that differs by neuron broadcasts the result to more than one."""
    rest = at_rest(cell, like)
    for result in (cell.rate(*rest), cell.output(*rest), *derivatives(cell, like, rest)):
        if isinstance(result, Tensor) and result.numel() > 1:
            names = [name for name, each in cell.named_parameters() if each.numel() > 1]
            raise DiffersByNeuronError(
                f"{type(cell).__name__} differs by neuron{f' in its {names[0]}' if names else ''}, so each neuron responds "
                "in its own way, and the theory follows one neuron that stands for all. Give each parameter one "
                "number, or use simulate and eigenvalues on sampled networks."
            )


@torch.inference_mode(False)  # autograd saves the copy's tensors
def frozen_copy_on_host(cell: Cell) -> Cell:
    """Return a frozen copy of the cell on the CPU, in float64."""
    return copy.deepcopy(cell).to("cpu", torch.float64).requires_grad_(False)


@torch.no_grad()
def stays_at_rest(cell: Cell) -> bool:
    """Whether rest is a fixed point of every network of these cells: they send nothing there, and do not change."""
    like = one_neuron(cell)
    rest = at_rest(cell, like)
    return all(each.abs().max() < 1e-6 for each in (cell.output(*rest), *derivatives(cell, like, rest)))


def shared_blocks(cell: Cell, state: Mapping[str, float] | None = None) -> tuple[Tensor, Tensor, Tensor]:
    """Compute the blocks A, B and C that all neurons share. `linearization.py` defines them.

    Each variable has its value in `state`, or else its value at rest. The blocks are on the CPU in float64,
    and differentiable in the cell's parameters.
    """
    like = one_neuron(cell)
    if not isinstance(state, Mapping | None) or (state or {}).keys() - cell.variables.keys():
        raise ValueError(
            f"state must be a dict with one number for any of the cell's variables: {', '.join(cell.variables)}."
        )
    values = {**cell.variables, **(state or {})}
    rest = [
        torch.full_like(like, _checks.number(f"state[{name!r}]", value)) for name, value in values.items()
    ]
    linearization = Linearization(cell, like)
    if linearization.needs_field and cell.output(*rest).any():
        raise DiffersByNeuronError(
            f"{type(cell).__name__} has an output at rest, so each neuron feels another field there, and responds in its "
            "own way. The theory follows one neuron that stands for all. Use eigenvalues on sampled networks."
        )
    own, input, output = (each[..., 0].to("cpu", torch.float64) for each in linearization(like, rest)[:3])
    if not all(each.isfinite().all() for each in (own, input, output)):
        raise ValueError(
            f"{type(cell).__name__} has no finite derivatives at rest, so it has no spectrum there."
        )
    return own.reshape(len(rest), -1), input.flatten(), output.flatten()
