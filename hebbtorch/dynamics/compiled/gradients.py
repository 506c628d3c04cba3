"""The backward pass of fixed steps in the compiled loop.

The forward run keeps only the state at the start of each leg. The backward pass takes the legs from last to
first. It repeats each one while writing a tape, and then runs the adjoint steps along that tape. For every
evaluation this leaves the cell's output and the gradient with respect to the field. The gradients of J and of
the input are sums over those, which torch computes for a whole leg at once.

A name such as `of_states` holds the gradient of the loss with respect to the states.
"""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hebbtorch._autograd import has_storage
from hebbtorch._precision import no_autocast
from hebbtorch.couplings.products import grouped
from hebbtorch.dynamics.compiled.equation import CompiledEquation
from hebbtorch.dynamics.compiled.history import Arguments, History, TakenLeg
from hebbtorch.dynamics.compiled.replay import replay
from hebbtorch.kernels import UnavailableError, time_loop
from hebbtorch.kernels.structures import STATE, Tape
from hebbtorch.kernels.time_loop import TimeLoop
from hebbtorch.solvers.tableaus import Tableau

_TAPE = 2**20  # numbers in each array of a tape, few enough to stay in the processor's cache


def leg_length(compiled: CompiledEquation, tableau: Tableau, steps: int) -> int:
    """The steps in a leg: as many as fit on a small tape, but at least the square root of all `steps`.

    The memory for the tape and for the legs' starts then grows only as that square root.
    """
    state = compiled.batch.numel() * compiled.neurons * len(compiled.cell.variables)
    return max(_TAPE // (state * len(tableau.nodes)), math.isqrt(steps), 1)


def attach(history: History, start: Tensor, states: Tensor, alive: Tensor) -> Tensor:
    """Connect the `states` at the records to autograd, as a function of `start` and all other `Arguments`."""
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
    """The autograd node for states that the compiled loop has already computed."""

    @staticmethod
    def forward(context: Any, done: tuple[History, Tensor], *arguments: Tensor | None) -> Tensor:
        """Move the legs' tensors into `save_for_backward`, so that a checkpoint can free them."""
        context.history, legs = done[0], done[0].legs
        context.save_for_backward(
            *arguments, *(each.start for each in legs), *(each.leg.noise for each in legs)
        )
        legs[:] = [_with_tensors(each, None, None) for each in legs]
        return done[1]

    @staticmethod
    @no_autocast
    def backward(context: Any, of_states: Tensor) -> tuple[Tensor | None, ...]:
        history = context.history
        saved = context.saved_tensors
        wanted = context.needs_input_grad[1:]
        arguments = saved[: len(wanted)]
        kept = saved[len(wanted) :]
        wants_graph = torch.is_grad_enabled()
        legs = list(map(_with_tensors, history.legs, kept, kept[len(history.legs) :]))
        if not wants_graph and history.alive is None and has_storage(of_states):
            with contextlib.suppress(UnavailableError):
                return None, *_retrace(
                    history, legs, of_states, history.arguments(arguments), history.arguments(wanted)
                ).flat()
        with torch.enable_grad():
            # One argument may be computed from another, as a cue is from the patterns. Differentiating with
            # respect to views keeps that dependence from being counted twice.
            views = [
                each.view_as(each) if want else each for each, want in zip(arguments, wanted, strict=True)
            ]
            states = replay(history, legs, history.arguments(views))
        chosen = [each for each, want in zip(views, wanted, strict=True) if want]
        found = iter(
            torch.autograd.grad(states, chosen, of_states, create_graph=wants_graph, allow_unused=True)
        )
        return None, *(next(found) if want else None for want in wanted)


def _with_tensors(taken: TakenLeg, start: Tensor | None, noise: Tensor | None) -> TakenLeg:
    return TakenLeg(taken.leg._replace(noise=noise), taken.record_places, start)


def _retrace(
    history: History, legs: Sequence[TakenLeg], of_states: Tensor, given: Arguments, wanted: Arguments
) -> Arguments:
    """Run the compiled backward pass, and return the gradients with respect to the arguments `given`."""
    compiled, stepping, forward = history.compiled, history.stepping, history.loop
    coupling = compiled.equation.coupling
    stages = len(stepping.tableau.nodes)
    by_neuron = [of_states.new_zeros((*compiled.batch, compiled.neurons)) for _ in compiled.cell.trained]
    backward = _backward_loop(compiled, forward, by_neuron)
    kept_tape, history.tape = history.tape, None
    tape = kept_tape or blank_tape(compiled, stages * max(len(each.record_places) for each in legs))
    tape.record_gradients = of_states.contiguous()
    backward.loop.tape = tape
    of_rows = None
    of_tensors: list[Any] = [None] * len(given.tensors)

    for leg, record_places, start in reversed(legs):
        steps = stepping.table(leg, np.full_like(record_places, -1))
        if kept_tape is None:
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
    """Build the loop for the adjoint equations. It adds the cell's parameter gradients into `by_neuron`."""
    shared, batch = compiled.operator.transposed, compiled.batch
    operator = shared() if shared else compiled.equation.coupling.transposed().packed()
    adjoint = time_loop.equations(compiled.cell, operator, batch, "adjoint", by_neuron)
    return TimeLoop(adjoint, operator, forward.loop.held("method"), compiled.nets, batch, forward.dtype)


def blank_tape(compiled: CompiledEquation, evaluations: int) -> Tape:
    """Allocate a tape for that many evaluations. It has fields only if the cell's adjoint reads them."""
    neurons, rank = compiled.neurons, compiled.operator.rank
    widths = {"states": neurons * len(compiled.cell.variables), "overlaps": rank, "gradient_overlaps": rank}
    widths |= {"outputs": neurons, "field_gradients": neurons}
    if compiled.cell.adjoint_reads_field:
        widths["fields"] = neurons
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
    """Add one leg's contribution to `total`, the gradient with respect to the input's rows of that `shape`."""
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
    summed = of_fields.sum_to_size(len(of_fields), *aligned.shape[1:])
    column = (-1, *[1] * (of_fields.ndim - 1))
    for row, weight in terms:
        weighted = (
            summed if (weight == 1).all() else summed * torch.from_numpy(weight.reshape(column)).to(summed)
        )
        aligned.index_add_(0, torch.from_numpy(row.ravel()), weighted)
    return total
