"""Steppers that hand a whole adaptive try, or a block of fixed steps, to `torch.compile`.

On a GPU the plain path waits for the host to launch each small operation, and compiling fuses them. Work that
needs Python, such as looking up the input, is done beforehand. Times and lengths are passed as tensors, so
that new values do not cause recompilation.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from hebbtorch._warnings import warn
from hebbtorch.solvers.adaptive_steps import AdaptiveStepper, Attempt
from hebbtorch.solvers.fixed_steps import FixedStepper, Leg
from hebbtorch.solvers.stability import is_due, measure
from hebbtorch.solvers.step_control import SHORT, Control, shortest
from hebbtorch.solvers.stepper import Stepper
from hebbtorch.solvers.steps import Step, runge_kutta_step
from hebbtorch.solvers.system import System
from hebbtorch.solvers.tableaus import DOPRI5, Tableau

_BLOCK = 20  # evaluations in one graph; the time to compile grows with it
_MAX_GRAPHS = 256  # of one function; each kind of network and method has its own


class _Prepared(NamedTuple):
    """The arguments that Python prepares for a compiled graph.

    They are the start time, the step length, the input of every stage, and the mask of members that have not
    diverged, if one is needed.
    """

    t: Tensor
    h: Tensor
    inputs: Tensor | None
    alive: Tensor | None

    @classmethod
    def of(cls, stepper: Stepper, t: float, h: float, inputs: Sequence[Any]) -> Self:
        """Stack the inputs, or the compiler would build a new graph for each pattern of repeats among them."""
        stacked = None if inputs[0] is None else torch.stack(torch.broadcast_tensors(*inputs))
        return cls(
            _scalar(t, stepper.y), _scalar(h, stepper.y), stacked, stepper.alive if stepper.masking else None
        )


def _scalar(value: float, like: Tensor) -> Tensor:
    return like.new_full((), value, dtype=torch.float64)


def _step(
    system: System, tableau: Tableau, given: _Prepared, number: int, y: Tensor, first: Tensor | None
) -> Step:
    """Take the step with index `number` within a block."""

    def derivative(stage: int, point: Tensor) -> Tensor:
        input = None if given.inputs is None else given.inputs[number * len(tableau.nodes) + stage]
        found = system.derivative_with_input(
            given.t + given.h * (number + tableau.nodes[stage]), point, input
        )
        return found if given.alive is None else torch.where(given.alive[..., None], found, 0)

    first = derivative(0, y) if first is None else first
    return runge_kutta_step(tableau, derivative, y, first, given.h.to(y.dtype))


def _try(
    control: Control, given: _Prepared, floor: Tensor, start: Sequence[Tensor], may_jump: bool
) -> Attempt:
    """Take and judge one Dormand–Prince step. `start` holds y, its derivative and its size."""
    y, first, size = start
    step = _step(control.system, DOPRI5, given, 0, y, first)
    inputs = list(given.inputs.detach()) if may_jump and given.inputs is not None else []
    return Attempt.judged(control, given.h.to(y.dtype), floor, y, size, step, inputs)


def _block(
    system: System, tableau: Tableau, given: _Prepared, y: Tensor, noise: Sequence[Tensor | None]
) -> list[tuple[Tensor, Tensor]]:
    """Take a step for each entry of `noise`, and return each step's first derivative and result."""
    found = []
    for number, row in enumerate(noise):
        step = _step(system, tableau, given, number, y, None)
        y = step.y if row is None else system.add_noise(step.y, row, 1.0)
        found.append((step.derivatives[0], y))
    return found


def _check(system: System, reach: float, given: _Prepared, y: Tensor, first: Tensor) -> Tensor:
    """Measure the sizes for a stability check of the step from `y`."""
    h = given.h.to(y.dtype)
    input = None if given.inputs is None else given.inputs[0]
    return measure(
        system, h, y, first, system.derivative_with_input(given.t, y + reach * h * first, input) - first
    )


_compiled = functools.cache(functools.partial(torch.compile, dynamic=False))


class _Compiler:
    """Calls functions through `torch.compile`. After one failure it warns, and calls them directly."""

    has_failed = False

    def __call__(self, function: Callable[..., Any], *arguments: Any) -> Any:
        import torch._dynamo  # importing it takes over a second

        if not self.has_failed:
            try:
                with torch._dynamo.config.patch(cache_size_limit=_MAX_GRAPHS):
                    return _compiled(function)(*arguments)
            except torch._dynamo.exc.TorchDynamoException as error:
                self.has_failed, cause = True, str(error).strip().partition("\n")[0]
                warn(f"torch.compile failed, so the run goes on without it: {cause}")
        return function(*arguments)


class TorchCompiledAdaptive(AdaptiveStepper):
    """An `AdaptiveStepper` whose tries each run as one compiled graph."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.compiler = _Compiler()

    def _attempt(self, h: float) -> Attempt:
        if h < SHORT:  # such steps are rare, and `Control` judges them by another rule
            return super()._attempt(h)
        later = [self.system.input_at(self._clamp_to_piece(self.t + h * node)) for node in DOPRI5.nodes[1:]]
        given = _Prepared.of(self, self.t, h, [later[0] if self.input is None else self.input, *later])
        self.evaluations += len(later)
        floor = _scalar(shortest(self.t), self.y)
        start = (self.y.contiguous(), self.first, self.size)
        found: Attempt = self.compiler(_try, self.control, given, floor, start, self.input is not None)
        return found


class TorchCompiledFixed(FixedStepper):
    """A `FixedStepper` that takes blocks of equal steps as one compiled graph.

    All blocks have the length of the first, and leftover steps are taken singly, so that few graphs are
    compiled.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.compiler, self.block_length = _Compiler(), 0

    def known_derivative(self) -> Tensor | None:
        """Return None: a block computes its own first derivative, so one computed here would be wasted."""
        return None

    def _take(self, leg: Leg) -> None:
        times, done, drawn = leg.steps.time.tolist(), 0, 0
        self.block_length = full = self.block_length or min(
            len(times), _BLOCK // len(self.scheme.tableau.rows)
        )
        kinds = list(zip(leg.steps.length.tolist(), leg.noise_weights.tolist(), strict=True))
        while done < len(kinds):
            h, weight = kinds[done]
            are_alike = kinds[done : done + full] == [kinds[done]] * full
            count = full if are_alike else 1
            noise = (
                list(leg.noise[drawn : drawn + count] * weight)
                if weight and leg.noise is not None
                else [None] * count
            )
            self._take_block(times[done : done + count], h, noise)
            done, drawn = done + count, drawn + (count if weight else 0)
        self._enter_piece(self.grid.just_after(self.t))

    def _take_block(self, times: list[float], h: float, noise: Sequence[Tensor | None]) -> None:
        system, tableau, inputs = self.system, self.scheme.tableau, []
        for t in times:
            self._enter_piece(self.grid.just_after(t))
            inputs += [system.input_at(self._clamp_to_piece(t + h * node)) for node in tableau.nodes]
        found = self.compiler(
            _block, system, tableau, _Prepared.of(self, times[0], h, inputs), self.y.contiguous(), noise
        )
        for t, input, (first, y) in zip(times, inputs[:: len(tableau.nodes)], found, strict=True):
            if self.stability is not None and is_due(self.steps):
                with torch.no_grad():
                    here = (_Prepared.of(self, t, h, [input]), self.y.detach().contiguous(), first.detach())
                    sizes = self.compiler(_check, system, self.stability.reach, *here)
                    self.stability = self.stability.after_one(sizes, self.y)
            self.y, self.steps = y, self.steps + 1
        self.evaluations += len(inputs)
