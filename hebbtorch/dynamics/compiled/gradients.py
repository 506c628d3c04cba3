"""The backward pass of fixed steps in the compiled loop.

The run keeps only the state at the start of each leg. Going backward, each leg is taken again onto a tape, and the loop
retraces that. It leaves the output, and the gradient by the field, of every evaluation. The gradients of J and of the input are
sums over those, which torch takes for a whole leg at once.
"""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hebbtorch._autograd import has_memory
from hebbtorch._precision import no_autocast
from hebbtorch.couplings.products import grouped
from hebbtorch.dynamics.compiled.equation import CompiledEquation
from hebbtorch.dynamics.compiled.history import Arguments, History, Taken
from hebbtorch.dynamics.compiled.replay import replay
from hebbtorch.kernels import UnavailableError, time_loop
from hebbtorch.kernels.structures import STATE, Tape
from hebbtorch.kernels.time_loop import TimeLoop
from hebbtorch.solvers.tableaus import Tableau

_TAPE = 2**20  # numbers in each of its arrays, which then stay in the cache


def leg_length(compiled: CompiledEquation, tableau: Tableau, steps: int) -> int:
    """At least the root of all `steps`, so that neither the tape nor the legs' starts take more memory than that."""
    state = compiled.batch.numel() * compiled.neurons * len(compiled.cell.variables)
    return max(_TAPE // (state * len(tableau.nodes)), math.isqrt(steps), 1)


def attach(history: History, start: Tensor, states: Tensor, alive: Tensor) -> Tensor:
    """The `states` at the records, now as a function of `start` and of all else that they depend on."""
    compiled, first, last = history.compiled, history.legs[0].leg.steps, history.legs[-1].leg.steps
    history.first_row, rows = history.stepping.drive.rows_between(int(first.piece[0]), int(last.piece[-1]))
    if not alive.all():
        history.alive, states = alive, torch.where(alive[..., None], states, 0)
    constants = [
        each if isinstance(each, Tensor) else start.new_full((), each) for each in compiled.cell.constants
    ]
    arguments = Arguments(start, rows, constants, compiled.equation.coupling.tensors())
    found: Tensor = _Steps.apply((history, states), *arguments.flat())
    return found


class _Steps(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, done: tuple[History, Tensor], *arguments: Tensor | None) -> Tensor:
        """The legs hand their tensors over to autograd, so that a checkpoint can free them."""
        context.history, legs = done[0], done[0].legs
        context.save_for_backward(
            *arguments, *(each.start for each in legs), *(each.leg.noise for each in legs)
        )
        legs[:] = [_with_tensors(each, None, None) for each in legs]
        return done[1]

    @staticmethod
    @no_autocast
    def backward(context: Any, of_states: Tensor) -> tuple[Tensor | None, ...]:
        history, saved, wanted = context.history, context.saved_tensors, context.needs_input_grad[1:]
        arguments, kept, is_recorded = saved[: len(wanted)], saved[len(wanted) :], torch.is_grad_enabled()
        legs = list(map(_with_tensors, history.legs, kept, kept[len(history.legs) :]))
        if not is_recorded and history.alive is None and has_memory(of_states):
            with contextlib.suppress(UnavailableError):
                return None, *_retrace(
                    history, legs, of_states, history.arguments(arguments), history.arguments(wanted)
                ).flat()
        with torch.enable_grad():
            # One argument may be made from another, as a cue is from the patterns. Through views, each gets only its own part.
            views = [
                each.view_as(each) if want else each for each, want in zip(arguments, wanted, strict=True)
            ]
            states = replay(history, legs, history.arguments(views))
        chosen = [each for each, want in zip(views, wanted, strict=True) if want]
        found = iter(
            torch.autograd.grad(states, chosen, of_states, create_graph=is_recorded, allow_unused=True)
        )
        return None, *(next(found) if want else None for want in wanted)


def _with_tensors(taken: Taken, start: Tensor | None, noise: Tensor | None) -> Taken:
    return Taken(taken.leg._replace(noise=noise), taken.record_places, start)


def _retrace(
    history: History, legs: Sequence[Taken], of_states: Tensor, given: Arguments, wanted: Arguments
) -> Arguments:
    compiled, stepping, forward = history.compiled, history.stepping, history.loop
    coupling, stages = compiled.equation.coupling, len(stepping.tableau.nodes)
    by_neuron = [of_states.new_zeros((*compiled.batch, compiled.neurons)) for _ in compiled.cell.trained]
    backward = _backward_loop(compiled, forward, by_neuron)
    written, history.tape = history.tape, None
    tape = written or blank_tape(compiled, stages * max(len(each.record_places) for each in legs))
    tape.record_gradients, backward.loop.tape = of_states.contiguous(), tape
    of_rows = None
    of_tensors: list[Any] = [None] * len(given.tensors)

    for leg, record_places, start in reversed(legs):
        steps = stepping.table(leg, np.full_like(record_places, -1))
        if written is None:
            forward.slots[:, STATE] = start
            forward.run("fixed.advance", steps=steps, tape=tape)
        steps.record_places = record_places
        backward.run("backward.retrace", steps=steps)
        taped = [
            tape.held(name)[: stages * steps.count]
            for name in ("field_gradients", "outputs", "gradient_overlaps", "overlaps")
        ]
        if any(wanted.tensors):
            parts = coupling.gradients(*grouped(coupling.nets, *taped))
            of_tensors = parts if of_tensors[0] is None else list(map(Tensor.add_, of_tensors, parts))
        if wanted.rows:
            of_rows = _add_input_gradient(
                of_rows, given.rows.shape, history.input_terms(leg), taped[0], len(legs) == 1
            )

    of_constants: list[Tensor | None] = [None] * len(given.constants)
    for place, each in zip(compiled.cell.trained, by_neuron, strict=True):
        of_constants[place] = each.sum_to_size(given.constants[place].shape).to(given.constants[place].dtype)
    return Arguments(
        backward.slots[:, STATE].reshape(given.start.shape).clone(), of_rows, of_constants, of_tensors
    )


def _backward_loop(compiled: CompiledEquation, forward: TimeLoop, by_neuron: Sequence[Tensor]) -> TimeLoop:
    """`by_neuron` are the rows to which it adds the gradients of the cell's constants."""
    shared, batch = compiled.operator.transposed, compiled.batch
    operator = shared() if shared else compiled.equation.coupling.transposed().packed()
    adjoint = time_loop.equations(compiled.cell, operator, batch, "adjoint", by_neuron)
    return TimeLoop(adjoint, operator, forward.loop.held("method"), compiled.nets, batch, forward.dtype)


def blank_tape(compiled: CompiledEquation, evaluations: int) -> Tape:
    neurons, rank = compiled.neurons, compiled.operator.rank
    widths = {"states": neurons * len(compiled.cell.variables), "overlaps": rank, "gradient_overlaps": rank}
    widths |= dict.fromkeys(
        ["outputs", "field_gradients", *["fields"] * compiled.cell.adjoint_reads_field], neurons
    )
    return Tape(
        **{
            name: compiled.like.new_empty((evaluations, *compiled.batch, width))
            for name, width in widths.items()
        }
    )


def _add_input_gradient(
    total: Tensor | None,
    shape: torch.Size,
    terms: list[tuple[np.ndarray, np.ndarray]],
    of_fields: Tensor,
    is_only_leg: bool,
) -> Tensor:
    """Add one leg's part to the gradient by the input's rows, which have that `shape`."""
    (row, weight), *others = terms
    if (
        is_only_leg
        and shape == of_fields.shape
        and not others
        and (weight == 1).all()
        and (row.ravel() == np.arange(len(row.flat))).all()
    ):
        return of_fields  # each evaluation has a row to itself, as in a layer
    total = of_fields.new_zeros(shape) if total is None else total
    missing = [1] * (of_fields.ndim - total.ndim)
    aligned = total.view(len(total), *missing, *shape[1:]) if missing else total
    summed, column = (
        of_fields.sum_to_size(len(of_fields), *aligned.shape[1:]),
        (-1, *[1] * (of_fields.ndim - 1)),
    )
    for row, weight in terms:
        weighted = (
            summed if (weight == 1).all() else summed * torch.from_numpy(weight.reshape(column)).to(summed)
        )
        aligned.index_add_(0, torch.from_numpy(row.ravel()), weighted)
    return total
