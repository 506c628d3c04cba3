"""Choose between the compiled loop and the plain path, which uses torch's own operations.

The choice depends on what the run needs and on its size, never on what is already compiled.
"""

from typing import TYPE_CHECKING

import torch

from hebbtorch._autograd import has_storage, is_transformed
from hebbtorch.couplings.base import Workload
from hebbtorch.dynamics.inputs import Start
from hebbtorch.dynamics.methods import Adaptive, Fixed
from hebbtorch.kernels import UnavailableError
from hebbtorch.model.equation import Equation
from hebbtorch.solvers.adaptive_steps import AdaptiveStepper
from hebbtorch.solvers.fixed_steps import FixedStepper
from hebbtorch.solvers.torch_compiled import TorchCompiledAdaptive, TorchCompiledFixed

if TYPE_CHECKING:
    from hebbtorch.dynamics.compiled.equation import CompiledEquation

_LONG = 2000  # a run of this many evaluations is compiled
# Training repeats a short run many times, so a run with gradients is compiled sooner, if it reaches both of these.
_TRAINED_LONG = 16  # evaluations
_TRAINED_LARGE = 500  # evaluations times members

_ADAPTIVE_GRADIENTS = "gradients of adaptive steps need torch's own operations"


def compiled_equation(
    equation: Equation,
    solver: Adaptive | Fixed,
    work: Workload,
    *,
    compile: bool = False,
    kind: str | None = None,
) -> "CompiledEquation":
    """Prepare `equation` for the compiled loop, or raise `UnavailableError` with the reason to stay plain.

    `kind` names the cell's functions for tangent vectors, as in `TracedCell.compiled`, if the run has any.
    """
    start = solver.start
    if compile:
        raise UnavailableError("compile=True asks for torch.compile")
    if reason := _why_plain(equation, start, work, solver.tolerance_factor):
        raise UnavailableError(reason)
    if isinstance(solver, Adaptive) and work.differentiable:
        raise UnavailableError(_ADAPTIVE_GRADIENTS)
    from hebbtorch.dynamics.compiled.equation import CompiledEquation  # it loads LLVM

    inputs = [start.state] if start.drive.table is None else [start.state, start.drive.table]
    compiled = CompiledEquation(equation, start.state.shape[:-1], inputs, kind)
    # Tracing the cell may reveal a trainable tensor that is not among the network's parameters.
    if isinstance(solver, Adaptive) and compiled.is_differentiated:
        raise UnavailableError(_ADAPTIVE_GRADIENTS)
    return compiled


def _why_plain(equation: Equation, start: Start, work: Workload, tolerance_factor: float) -> str | None:
    """Return the reason why a run must take the plain path, or None if it should be compiled."""
    state, evaluations = start.state, work.evaluations * tolerance_factor
    if not state.is_cpu:
        return "the compiled loop runs on the CPU alone"
    if not has_storage(state) or is_transformed():
        return "torch is tracing or transforming the run, as torch.func does"
    if equation.calls_network:
        return "the network has methods or hooks of its own, which need Python at every evaluation"
    if start.drive.latest is not None:
        return "the input is a function, which needs Python at every evaluation; a Stimulus does not"
    is_trained = (
        work.differentiable
        and evaluations >= _TRAINED_LONG
        and evaluations * start.alive.numel() >= _TRAINED_LARGE
    )
    if (
        not (evaluations >= _LONG * (1 - 1e-9) or is_trained or equation.coupling.repays_compiling(work))
        or not state.numel()
    ):
        return f"a run of about {evaluations:,.0f} evaluations at this size is too short to repay compiling"
    return None


def plain_stepper(solver: Adaptive | Fixed, *, compile: bool) -> type[AdaptiveStepper] | type[FixedStepper]:
    """Return the stepper class for a run outside the compiled loop."""
    if isinstance(solver, Adaptive):
        return TorchCompiledAdaptive if compile else AdaptiveStepper
    return TorchCompiledFixed if compile else FixedStepper


def check_compile(compile: object, equation: Equation) -> None:
    """Raise unless the argument `compile` is a bool that suits this network."""
    if not isinstance(compile, bool):
        raise TypeError(f"compile={compile!r} is neither True nor False. Pass one of those.")
    if compile and equation.coupling.grows:
        raise ValueError(
            "compile=True cannot take a deferred network, whose J grows with every product. Leave it out."
        )


def advance_generator(generator: torch.Generator | None, stepper: object) -> None:
    """Advance the user's generator past the noise that the run drew.

    The run keeps a copy of its own, so that it can be continued whatever the user draws next.
    """
    noise = getattr(stepper, "noise", None)
    if generator is not None and noise is not None:
        generator.set_state(noise.generator.get_state())
        noise.generator = noise.fork().generator
