"""Integrate a batch of networks in time."""

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from hebbtorch import _checks
from hebbtorch._memory import OutgrownError
from hebbtorch._precision import no_autocast
from hebbtorch._warnings import warn
from hebbtorch.cells.kinks import describe_jumps
from hebbtorch.couplings.base import Workload
from hebbtorch.dynamics.inputs import Input, Start, end_of, prepare
from hebbtorch.dynamics.integration import Block, Callback, Integration, Monitor, Watch, progress_bar
from hebbtorch.dynamics.methods import Adaptive, Fixed, choose_method, noise_source
from hebbtorch.dynamics.noise_levels import NoiseArgument
from hebbtorch.dynamics.paths import check_compile, compiled_equation, leave_generator, plain_stepper
from hebbtorch.dynamics.pattern_system import build_system
from hebbtorch.dynamics.recorder import Record, Recorder, blank_dead
from hebbtorch.dynamics.records import Run, Stats
from hebbtorch.dynamics.schedule import Schedule
from hebbtorch.dynamics.snapshot import Snapshot
from hebbtorch.dynamics.stimulus import Stimulus
from hebbtorch.dynamics.systems import NetworkSystem, NeuronSystem
from hebbtorch.kernels import UnavailableError
from hebbtorch.model.equation import Equation
from hebbtorch.model.following import equation_of
from hebbtorch.model.network import Network
from hebbtorch.model.states import State
from hebbtorch.solvers.clock import tidy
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
    generator: torch.Generator | None = None,
    monitor: Monitor | None = None,
    compile: bool = False,
) -> Run:
    """Solve τ dx = cell(J · output + input, x) dt + noise √(2τ) dW from x(0) = `initial`.

    For a plain current the cell gives −r + J Φ(r) + input, and in the rate form −r + Φ(J r + input).

    Args:
        initial: States, (*batch, V·N); or the first variable, (*batch, N); or a dict of some variables by name.
            Batch axes broadcast with the network's and the input's.
            Or a `Run`, whose state, clock and stream of noise go on. Pass the other arguments again.
        duration: In the unit of `net.tau`, like every time here.
        save_every: Time between records; τ/2 by default. Fixed-step methods round it to whole steps.
        record: Names among "overlaps", "correlations", "variance", "population_rates", "rates", "states" and the cell's
            variables, or `{name: f(t, state)}`, or a list of both. By default the variance, the overlaps where there are
            patterns, and the population rates where there are populations.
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
        callback: Called with the time and the latest records, each time that they are saved. If it changes the network
            or the input in place, the run goes on from that record with what it left.
        progress: Show a progress bar.
        checkpoint: For gradients: keep only the ends of about 2√(duration/τ) segments, and integrate each
            again in the backward pass. `input` and own records must then give the same values twice.
        generator: Draws the noise in place of `seed`, on its own device, which spares a GPU the copy from the host.
        monitor: Called with the times and the records of each new block of them, for live curves. Unlike `callback` it
            does not make the compiled loop stop at every record, and it must not change the network.
        compile: Hand the steps to `torch.compile`, in place of the compiled loop. It is meant for GPUs.
    """
    duration = _checks.constant("duration", duration)
    if seed is not None and generator is not None:
        raise ValueError(
            f"seed={seed} has no effect beside generator, which draws the noise. Pass one of them."
        )
    for name, function in (("until", until), ("callback", callback), ("monitor", monitor)):
        if function is not None and not callable(function):
            raise TypeError(f"{name}={function!r} is not a function. Pass f(time, records).")
    record = list(record) if isinstance(record, Iterator) else record  # it may be read again
    start, tau = prepare(net, initial, input, duration, noise), net.tau
    save_every = tau / 2 if save_every is None else _checks.positive("save_every", save_every)
    solver_from = functools.partial(
        choose_method,
        net,
        method,
        dt=dt,
        rtol=rtol,
        atol=atol,
        max_step=max_step,
        source=noise_source(seed, generator),
    )
    solver, began = solver_from(start, max_steps=max_steps), start.time
    schedule = Schedule(began, end_of(began, duration), *solver.records(began, save_every), tau)
    calls_user, recorder, stats = until is not None or callback is not None, None, Stats(0, 0, 0)

    with progress_bar("simulate", duration, progress) as bar:
        while True:  # once more after each edit of the network
            snapshot = Snapshot(net, _tensors_of(input)) if calls_user or checkpoint else None
            watch = Watch(until, calls_user, checkpoint, snapshot)
            integration = _set_up(net, solver, schedule, record, recorder, watch, compile=compile)
            recorder, start = integration.recorder, solver.start
            try:
                for block in integration.blocks(start.state, lambda time: bar.update(time - began - bar.n)):
                    last = block
                    recorder.store(block.records, len(block.times))
                    if monitor is not None:
                        monitor(torch.tensor(block.times, dtype=torch.float64, device="cpu"), block.records)
                    if callback is not None:
                        callback(block.times[-1], block.last_records())
            except StepLimitError as error:
                stopped = StepLimitError(f"{error} {_why_so_many_steps(recorder.system.equation, start)}")
                stopped.run = _result(integration, last, start, stats)
                raise stopped from None
            except OutgrownError as error:
                error.run = _result(integration, last, start, stats)
                raise
            integration.stepper.warn()
            if not integration.was_edited:
                break
            if net.tau != tau:
                raise ValueError(
                    "tau was changed during the run, whose times are in its unit. Run in pieces instead."
                )
            reached = _result(integration, last, start, stats, with_records=False)
            stats, left = reached.stats, schedule.end - last.times[-1]
            steps_left = max_steps and max(1, max_steps - stats.steps - stats.rejected)
            solver = solver_from(prepare(net, reached, input, left, noise), max_steps=steps_left)

    leave_generator(generator, integration.stepper)
    is_differentiated = not solver.is_map and _checks.differentiated(last.y)
    if is_differentiated and (jumps := describe_jumps(recorder.system.equation.linearization)):
        warn(f"{jumps}, and gradients leave out what crossing there does. Use a smooth one.")
    return _result(integration, last, start, stats)


def _tensors_of(input: Input) -> list[Tensor]:
    given = input.values if isinstance(input, Stimulus) else input
    return [given] if isinstance(given, Tensor) else []


def _set_up(
    net: Network,
    solver: Adaptive | Fixed,
    schedule: Schedule,
    record: Record,
    earlier: Recorder | None,
    watch: Watch,
    *,
    compile: bool,
) -> Integration:
    """For the network as it is now, from the solver's start to the schedule's end, and in the compiled loop if that takes it."""
    start, is_adaptive = solver.start, isinstance(solver, Adaptive)
    duration = tidy(schedule.end - start.time) if start.time else schedule.end
    work = Workload(
        start.states_of_each(net),
        solver.evaluations(duration, len(start.drive.breaks)),
        differentiable=bool(compile) or start.wants_gradients(net),
        duration=duration,
        guessed=is_adaptive,
    )
    equation = equation_of(net, work)
    check_compile(compile, equation)
    if watch.checkpoint and equation.coupling.grows:
        raise ValueError(
            "checkpoint=True saves nothing in a deferred network, which keeps every step. Leave it out."
        )

    def recorder_of(system: NetworkSystem) -> Recorder:
        return Recorder(net, system, record, schedule.count, may_end_early=watch.until is not None).take_over(
            earlier
        )

    try:
        # The loop's checkpoints fall on records, and keep all the noise between two.
        if watch.checkpoint and (is_adaptive or (start.noise_levels and schedule.count <= schedule.segments)):
            raise UnavailableError(
                "checkpoints of adaptive steps, or of noise between few records, need plain torch"
            )
        compiled = compiled_equation(equation, solver, work, compile=compile)
        from hebbtorch.dynamics.compiled.integration import CompiledIntegration

        system = (
            NeuronSystem(equation, start) if compiled.is_differentiated else build_system(equation, start)
        )
        return CompiledIntegration(compiled, solver, schedule, recorder_of(system), watch)
    except UnavailableError as reason:
        recorder = recorder_of(build_system(equation, start))
        stepper = solver.stepper(plain_stepper(solver, compile=compile), recorder.system, schedule.end)
        return Integration(stepper, schedule, recorder, watch, str(reason))


def _result(
    integration: Integration, last: Block, start: Start, earlier: Stats, *, with_records: bool = True
) -> Run:
    stepper, recorder = integration.stepper, integration.recorder
    final = recorder.system.state(last.y) if last.state is None else last.state
    return Run(
        times=torch.from_numpy(integration.schedule.times(range(recorder.filled if with_records else 1))).to(
            final
        ),
        records=recorder.results() if with_records else {},
        final=blank_dead(final, stepper.alive),
        ok=stepper.alive,
        stats=Stats.of(stepper, integration.reason).after(earlier),
        clock=last.times[-1],
        noise=stepper.noise or start.noise,
        stimulus_span=start.stimulus_span,
    )


def _why_so_many_steps(equation: Equation, start: Start) -> str:
    if jumps := describe_jumps(equation.linearization):
        return (
            f"{jumps}, and no step can follow a current that sticks there. "
            "Use a steep smooth activation or a fixed step, or raise max_steps."
        )
    rough = "" if start.drive.latest is None else ", pass an input that jumps as a Stimulus"
    return f"Raise max_steps, loosen rtol{rough}, or use a fixed step."
