"""Integrate a batch of networks in time."""

from hebbtorch import _checks
from hebbtorch._memory import OutgrownError
from hebbtorch._precision import no_autocast
from hebbtorch._warnings import warn
from hebbtorch.cells.kinks import describe_jumps
from hebbtorch.couplings.base import Workload
from hebbtorch.dynamics.inputs import Input, Start, end_of, prepare
from hebbtorch.dynamics.methods import choose_method
from hebbtorch.dynamics.noise_levels import NoiseArgument
from hebbtorch.dynamics.pattern_system import build_system
from hebbtorch.dynamics.recorder import Record, Recorder, blank_dead
from hebbtorch.dynamics.records import Run, Stats
from hebbtorch.dynamics.schedule import Callback, Integration, Row, Schedule, progress_bar
from hebbtorch.model.equation import Equation
from hebbtorch.model.following import equation_of
from hebbtorch.model.network import Network
from hebbtorch.model.states import State
from hebbtorch.solvers.step_limit import StepLimitError


@no_autocast
def simulate(
    net: Network,
    initial: State | Run,
    duration: float,
    *,
    save_every: float | None = None,
    record: Record = None,
    method: str = "dopri5",
    dt: float | None = None,
    rtol: float = 5e-5,
    atol: float = 1e-7,
    max_step: float | None = None,
    max_steps: int | None = None,
    input: Input = None,
    noise: NoiseArgument = 0.0,
    seed: int | None = None,
    until: Callback | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    checkpoint: bool = False,
) -> Run:
    """Solve τ dx = cell(J · output + input, x) dt + noise √(2τ) dW from x(0) = `initial`.

    For a plain current the cell gives −r + J Φ(r) + input, and in the rate form −r + Φ(J r + input).

    Args:
        initial: States, (*batch, V·N); or the first variable, (*batch, N); or a dict of some variables by name.
            Batch axes broadcast with the network's and the input's.
            Or a `Run`, whose state, clock and stream of noise go on. Pass the other arguments again.
        duration: In the unit of `net.tau`, like every time here.
        save_every: Time between records; τ/2 by default. Fixed-step methods round it to whole steps.
        record: Names among "overlaps", "correlations", "variance", "rates", "states" and the cell's variables,
            or `{name: f(t, state)}`, or a list of both. By default the overlaps, where there are patterns, and the variance.
        method: "dopri5" (adaptive Dormand–Prince), "rk4", "euler", or "map": Euler steps that are
            the model itself, as in an RNN, and no attempt at the flow.
        dt: The fixed step; by default τ/10 for "rk4", τ/20 for "euler" and τ for "map".
        rtol, atol: "dopri5" keeps each member's root-mean-square error in a step below
            `atol + rtol * rms(r)`, where `atol` counts for at most a ten-thousandth of rms(r).
        max_step: The longest step of "dopri5": τ if `input` is a function or `forward` is your own, else 10τ. A pulse that
            lasts this long is never stepped over.
        max_steps: The steps, rejected ones too, after which "dopri5" raises `ConvergenceError`. By default
            5,000 within any τ/10. The error's `run` has the records until then.
        input: A constant, a `Stimulus`, or a function of a 0-d float64 time. It broadcasts to (*batch, N).
        noise: The standard deviation that an uncoupled plain neuron would reach: a number, or a tensor that broadcasts
            to (*batch, N). It acts on the first variable, unless it is a dict by variable. Needs "euler" or "map".
        seed: Seeds the noise. A continued run keeps its stream, unless this is another seed than its own.
        until: Called like `callback`. The run ends at the first record for which it is true.
        callback: Called with the time and the latest records, each time that they are saved.
        progress: Show a progress bar.
        checkpoint: For gradients: keep only the ends of about 2√(duration/τ) segments, and integrate each
            again in the backward pass. `input` and own records must then give the same values twice.
    """
    duration = _checks.constant("duration", duration)
    start = prepare(net, initial, input, duration, noise)
    save_every = net.tau / 2 if save_every is None else _checks.positive("save_every", save_every)
    solver = choose_method(
        net,
        method,
        start,
        dt=dt,
        rtol=rtol,
        atol=atol,
        max_step=max_step,
        max_steps=max_steps,
        seed=seed,
    )
    end = end_of(start.time, duration)
    schedule = Schedule(start.time, end, *solver.records(start.time, save_every), net.tau)

    work = Workload(
        start.states_of_each(net),
        solver.evaluations(duration, len(start.drive.breaks)),
        differentiable=start.wants_gradients(net),
        duration=duration,
        guessed=method == "dopri5",
    )
    equation = equation_of(net, work)
    if checkpoint and equation.coupling.grows:
        raise ValueError(
            "checkpoint=True saves nothing in a deferred network, which keeps every step. Leave it out."
        )
    system = build_system(equation, start)
    recorder = Recorder(net, system, record, schedule.count, may_end_early=until is not None)
    integration = Integration(solver.stepper(system, start, end), schedule, recorder, until)

    try:
        with progress_bar("simulate", duration, progress) as bar:
            for row in integration.rows(start.state, checkpoint=checkpoint):
                bar.update(row.time - start.time - bar.n)
                if row.records is not None:
                    last = row
                    recorder.store(row.records)
                    if callback is not None:
                        callback(row.time, row.records)
    except StepLimitError as error:
        stopped = StepLimitError(f"{error} {_why_so_many_steps(equation, start)}")
        stopped.run = _result(integration, last, start)
        raise stopped from None
    except OutgrownError as error:
        error.run = _result(integration, last, start)
        raise

    integration.stepper.warn()
    if (
        not solver.is_map
        and _checks.differentiated(last.y)
        and (jumps := describe_jumps(equation.linearization))
    ):
        warn(f"{jumps}, and gradients leave out what crossing there does. Use a smooth one.")
    return _result(integration, last, start)


def _result(integration: Integration, last: Row, start: Start) -> Run:
    stepper, recorder = integration.stepper, integration.recorder
    final = start.state if recorder.filled == 1 else recorder.system.state(last.y)
    return Run(
        times=integration.schedule.times(recorder.filled).to(final),
        records=recorder.results(),
        final=blank_dead(final, stepper.alive),
        ok=stepper.alive,
        stats=Stats(stepper.steps, stepper.evaluations, stepper.rejected),
        clock=last.time,
        noise=stepper.noise or start.noise,
    )


def _why_so_many_steps(equation: Equation, start: Start) -> str:
    if jumps := describe_jumps(equation.linearization):
        return (
            f"{jumps}, and no step can follow a current that sticks there. "
            "Use a steep smooth activation or a fixed step, or raise max_steps."
        )
    rough = "" if start.drive.latest is None else ", pass an input that jumps as a Stimulus"
    return f"Raise max_steps, loosen rtol{rough}, or use a fixed step."
