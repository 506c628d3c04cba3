"""Whether a run goes through the compiled loop or through torch's own operations. Of two runs alike, sizes alone decide."""

from typing import TYPE_CHECKING

import torch

from hebbtorch._autograd import has_memory, is_transformed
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

_LONG = 2000  # evaluations
# Training repeats a short run many times, so there the members count too: evaluations, and those times members.
_TRAINED_LONG, _TRAINED_LARGE = 16, 500


def compiled_equation(
    equation: Equation,
    solver: Adaptive | Fixed,
    work: Workload,
    *,
    compile: bool = False,
    kind: str | None = None,
) -> "CompiledEquation":
    """`equation` for the compiled loop. Where the run must stay plain, this raises `UnavailableError` with the reason."""
    start = solver.start
    if (
        reason := "compile=True asks for torch.compile"
        if compile
        else _why_plain(equation, start, work, solver.thoroughness)
    ):
        raise UnavailableError(reason)
    if isinstance(solver, Adaptive) and work.differentiable:
        raise UnavailableError(_ADAPTIVE_GRADIENTS)
    from hebbtorch.dynamics.compiled.equation import CompiledEquation  # it loads LLVM

    inputs = [start.state] if start.drive.table is None else [start.state, start.drive.table]
    compiled = CompiledEquation(equation, start.state.shape[:-1], inputs, kind)
    if (
        isinstance(solver, Adaptive) and compiled.is_differentiated
    ):  # by a tensor that the network does not know
        raise UnavailableError(_ADAPTIVE_GRADIENTS)
    return compiled


_ADAPTIVE_GRADIENTS = "gradients of adaptive steps need torch's own operations"


def _why_plain(equation: Equation, start: Start, work: Workload, thoroughness: float) -> str | None:
    state, evaluations = start.state, work.evaluations * thoroughness
    if not state.is_cpu:
        return "the compiled loop runs on the CPU alone"
    if not has_memory(state) or is_transformed():
        return "torch is tracing or transforming the run, as torch.func does"
    if equation.is_followed:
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
    if isinstance(solver, Adaptive):
        return TorchCompiledAdaptive if compile else AdaptiveStepper
    return TorchCompiledFixed if compile else FixedStepper


def check_compile(compile: object, equation: Equation) -> None:
    if not isinstance(compile, bool):
        raise TypeError(f"compile={compile!r} is neither True nor False. Pass one of those.")
    if compile and equation.coupling.grows:
        raise ValueError(
            "compile=True cannot take a deferred network, whose J grows with every product. Leave it out."
        )


def leave_generator(generator: torch.Generator | None, stepper: object) -> None:
    """Leave the user's generator where the run's noise has got to, and give the run a copy of its own to go on with."""
    noise = getattr(stepper, "noise", None)
    if generator is not None and noise is not None:
        generator.set_state(noise.generator.get_state())
        noise.generator = noise.fork().generator
