"""The steps of a recurrent layer in the compiled loop."""

import functools

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch._autograd import has_storage
from hebbtorch.couplings.base import Workload
from hebbtorch.dynamics.drives import SampledDrive
from hebbtorch.dynamics.inputs import Start
from hebbtorch.dynamics.methods import Fixed
from hebbtorch.dynamics.noise_levels import NoiseLevels
from hebbtorch.dynamics.paths import compiled_equation
from hebbtorch.dynamics.systems import NeuronSystem
from hebbtorch.kernels import UnavailableError
from hebbtorch.model.equation import Equation
from hebbtorch.model.network import Network
from hebbtorch.solvers.fixed_steps import Scheme
from hebbtorch.solvers.tableaus import EULER


def unroll(
    net: Network,
    equation: Equation,
    work: Workload,
    state: Float[Tensor, "*batch size"],
    inputs: Float[Tensor, "time *batch neuron"],
    h: float,
) -> Float[Tensor, "time *batch size"] | None:
    """Take an Euler step of length `h` for each row of `inputs`, and return the state after each.

    Returns None if the caller must take the steps in plain torch. That includes a run in which a member
    diverges, since a layer must return the values as they come and has no `ok` to flag them.
    """
    if (
        not has_storage(inputs)
        or inputs.dtype is not state.dtype
        or state.dtype not in (torch.float32, torch.float64)
    ):
        return None
    numbers = np.arange(len(inputs))
    alive = state.new_ones(state.shape[:-1], dtype=torch.bool)
    drive = SampledDrive(inputs, (numbers * h).tolist())
    start = Start(state, alive, 0.0, drive, None, NoiseLevels(net, 0.0))
    solver = Fixed(start, 1.0, Scheme(EULER, h, is_map=True), None, whole=True)
    try:
        compiled = compiled_equation(equation, solver, work)
        from hebbtorch.dynamics.compiled.fixed import CompiledFixed
        from hebbtorch.dynamics.compiled.records import RecordPlan

        system = NeuronSystem(equation, start)
        kind = functools.partial(CompiledFixed, compiled, RecordPlan(compiled, ["coordinates"]), system)
        stepper = solver.stepper(kind, system, len(inputs) * h)
    except UnavailableError:
        return None
    saved = stepper.advance_through_points(numbers + 1, lambda _: None)
    return saved.values["coordinates"] if stepper.alive.all() else None
