"""One neuron that stands for all, which is what the theories need of a cell."""

import contextlib
import copy
import itertools

import torch
from torch import Tensor

from hebbtorch.cells.base import Cell, at_rest, derivatives
from hebbtorch.cells.checks import check_cell, check_variables
from hebbtorch.cells.linearization import Linearization


class DiffersByNeuronError(ValueError):
    """No single neuron stands for the network."""


def one_neuron(cell: Cell) -> Tensor:
    """A variable of shape (1,) that `cell` can take, in float64 if it can. It refuses a cell that differs by neuron."""
    check_variables(cell)
    tensors = [
        each for each in itertools.chain(cell.parameters(), cell.buffers()) if each.is_floating_point()
    ]
    like = torch.zeros(1, dtype=torch.float64, device=tensors[0].device if tensors else "cpu")
    with contextlib.suppress(TypeError, NotImplementedError):  # check_cell explains these
        try:
            _require_alike(cell, like)
        except RuntimeError:  # as from a float32 module in the cell
            _require_alike(cell, like := like.to(tensors[0].dtype if tensors else like.dtype))
    check_cell(cell, like.expand(4))
    return like


@torch.no_grad()
def _require_alike(cell: Cell, like: Tensor) -> None:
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
def on_host(cell: Cell) -> Cell:
    """A frozen copy on the CPU, in float64."""
    return copy.deepcopy(cell).to("cpu", torch.float64).requires_grad_(False)


def blocks_at_rest(cell: Cell) -> tuple[Tensor, Tensor, Tensor]:
    """A, B and C of every neuron at rest, on the CPU in float64, and differentiable in the cell's parameters."""
    like = one_neuron(cell)
    linearization, rest = Linearization(cell, like), at_rest(cell, like)
    if linearization.needs_field and cell.output(*rest).any():
        raise DiffersByNeuronError(
            f"{type(cell).__name__} has an output at rest, so each neuron feels another field there, and responds in its "
            "own way. The theory follows one neuron that stands for all. Use eigenvalues on sampled networks."
        )
    state, input, output = (each[..., 0].to("cpu", torch.float64) for each in linearization(like, rest)[:3])
    if not all(each.isfinite().all() for each in (state, input, output)):
        raise ValueError(
            f"{type(cell).__name__} has no finite derivatives at rest, so it has no spectrum there."
        )
    return state.reshape(len(rest), -1), input.flatten(), output.flatten()
