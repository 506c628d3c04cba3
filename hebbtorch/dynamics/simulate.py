"""Integrate a batch of networks in time."""

from __future__ import annotations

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
from hebbtorch.dynamics.integration import Block, Callback, Integration, Monitor, RunOptions, progress_bar
from hebbtorch.dynamics.methods import Adaptive, Fixed, choose_method, noise_source
from hebbtorch.dynamics.noise_levels import NoiseArgument
from hebbtorch.dynamics.paths import advance_generator, check_compile, compiled_equation, plain_stepper
from hebbtorch.dynamics.pattern_system import build_system
from hebbtorch.dynamics.recorder import Record, Recorder, nan_where_diverged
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
from hebbtorch.solvers.clock import round_time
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
    """Integrate a network, or a batch of networks, in time.

    With the default cell, the currents r obey

        τ dr = (−r + J Φ(r) + input) dt + noise · √(2τ) dW

    In the rate form the bracket is −r + Φ(J r + input), and any other cell supplies its own. All times are in
    the unit of `net.tau`. N is the number of neurons, and V the number of variables that the cell has.

    The batch axes of the network, the start, the input and the noise broadcast, and each entry of that batch
    is called a member. All members share one step size, set by the worst of them. A member that diverges gets
    a warning and NaN records, and the others finish. A fixed step that is unstable also gets a warning. Long
    runs on a CPU go through compiled code where they can, which gives the same results up to rounding.

    Gradients reach the network's parameters, the start and the input. They do not reach `tau`, `duration` or
    `noise`.

    Args:
        net: The network, in float32 or float64.
        initial: The start. It is a whole state, `(*batch, V·N)`; or the first variable alone, `(*batch, N)`;
            or a dict of variables by name. Variables that are left out start at the values that the cell
            declares. It may also be an earlier `Run`, whose state, clock, stream of noise and gradients are
            then continued. Pass the method, the input and the noise level again in that case.
        duration: How long to integrate.
        save_every: The time between records. None means τ/2. Both ends of the run are always recorded.
            Fixed-step methods round it to whole steps, and `"dopri5"` interpolates, so it never changes the
            steps.
        record: What to keep at each saved time: a name, a dict `{name: f(t, state)}` of your own functions,
            or a list of both. The names are `"overlaps"`, `"correlations"`, `"variance"`,
            `"population_rates"`, `"rates"`, `"states"` and those of the cell's variables. None means the
            variance, the overlaps if the network has patterns, and the population rates if it has
            populations.
        method: `"dopri5"` for adaptive Dormand–Prince 5(4) steps, or `"rk4"`, `"euler"` or `"map"` for fixed
            steps. `"map"` takes Euler steps as the model itself, as an RNN does, so it never warns of an
            unstable step. Nor does `"euler"` at exactly `dt` = τ.
        dt: The fixed step. None means τ/10 for `"rk4"`, τ/20 for `"euler"` and τ for `"map"`. The last step
            is shortened to end at `duration`, except for `"map"`, which needs a whole number of steps.
            `"dopri5"` refuses this argument.
        rtol: The relative tolerance of `"dopri5"`. It keeps each member's root-mean-square error in one step
            below `atol + rtol * rms(state)`.
        atol: The absolute tolerance of `"dopri5"`. Since a tiny state may yet grow, it counts for at most
            10⁻⁴ of `rms(state)`, or `rtol` of it if that is more.
        max_step: The longest step of `"dopri5"`. A pulse that lasts this long is never stepped over. None
            means τ if `input` is a function or the network has its own `forward`, `rates` or hooks, and
            otherwise 10τ.
        max_steps: How many steps `"dopri5"` may try in all, counting rejected ones. None sets no total, but
            allows at most 5,000 within any τ/10. Fixed-step methods refuse this argument.
        input: The external input, which broadcasts to `(*batch, N)`: a constant, a `Stimulus`, or a function
            of time. None means no input. A function gets a 0-d float64 tensor, or a float32 one if it raises
            `RuntimeError` on that in a float32 network. Use a `Stimulus` for input that jumps, since a solver
            cannot know where a function does.
        noise: The level of white noise, which is the standard deviation that an uncoupled default neuron
            would reach. A number, or a tensor that broadcasts to `(*batch, N)`, acts on the cell's first
            variable. A dict gives the level of each variable by name. Noise needs `"euler"` or `"map"`.
        seed: Seeds the noise. None takes a seed from torch's global stream. A continued run keeps its stream
            of noise, unless you pass a seed other than its own.
        until: A function `until(time, records)` that returns one truth value. The run ends at the first
            record for which it is true. It gets the same arguments as `callback`, and may also edit the
            network.
        callback: A function `callback(time, records)` that is called at each saved time, with a float and a
            dict of that time's records. If it changes the network or the input in place, the run goes on from
            that record with the change. A change of `tau`, or any change under `checkpoint`, is refused.
        progress: Whether to show a progress bar.
        checkpoint: Whether to save memory for gradients. The run then keeps only the ends of about
            2√(duration/τ) segments, and integrates each again in the backward pass. An input function and
            your own records must give the same values both times. Deferred networks refuse it.
        generator: A torch generator that draws the noise in place of `seed`. It draws on its own device,
            which spares a GPU the copy from the host, and the run advances it.
        monitor: A function `monitor(times, records)` that gets the new records in blocks, with time as their
            first axis. Unlike `callback`, it does not stop the compiled loop at every record, so it suits
            live plots of long runs. It must not change the network.
        compile: Whether to hand the steps to `torch.compile` in place of the compiled loop. It is meant for
            GPUs. If compiling fails, the run warns and goes on without it. Deferred networks refuse it.

    Returns:
        A `Run`, with the saved `times`, the records as tensors of shape `(time, *batch, ...)`, and the
        `final` state.

    Raises:
        ConvergenceError: If `"dopri5"` reaches `max_steps`. The error's `run` holds the records so far, and
            can be continued.
        MemoryError: If the states or the records would not fit. If a deferred network runs out of memory on
            the way, the error also has a `run`.

    Examples:
        Cue the first pattern of a sequence, and see which pattern leads as the network replays it:

        >>> net = ht.HebbianNetwork.random(ht.DeepHebbianRule(0, 1.5), neurons=500, num_patterns=10, seed=0)
        >>> run = ht.simulate(net, net.patterns[0], 0.05, save_every=0.01)
        >>> run.overlaps.argmax(-1)
        tensor([0, 1, 2, 3, 4, 5])

        Continue that run with noise, and record the rates:

        >>> more = ht.simulate(net, run, 0.02, method="euler", noise=0.1, seed=0, record="rates")
        >>> more.rates.shape, more.clock
        (torch.Size([5, 500]), 0.07)
    """
    duration = _checks.positive_constant("duration", duration)
    if seed is not None and generator is not None:
        raise ValueError(
            f"seed={seed} has no effect beside generator, which draws the noise. Pass one of them."
        )
    for name, function in (("until", until), ("callback", callback), ("monitor", monitor)):
        if function is not None and not callable(function):
            raise TypeError(f"{name}={function!r} is not a function. Pass f(time, records).")
    if isinstance(record, Iterator):  # each edit of the network reads it again
        record = list(record)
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
    solver = solver_from(start, max_steps=max_steps)
    start_time = start.time
    schedule = Schedule(
        start_time, end_of(start_time, duration), *solver.records(start_time, save_every), tau
    )
    calls_user = until is not None or callback is not None
    recorder, stats = None, Stats(0, 0, 0)

    with progress_bar("simulate", duration, progress) as bar:
        while True:  # A callback that edits the network ends a pass, and the next goes on from there.
            snapshot = Snapshot(net, _tensors_of(input)) if calls_user or checkpoint else None
            watch = RunOptions(until, calls_user, checkpoint, snapshot)
            integration = _set_up(net, solver, schedule, record, recorder, watch, compile=compile)
            recorder, start = integration.recorder, solver.start
            try:
                for block in integration.blocks(
                    start.state, lambda time: bar.update(time - start_time - bar.n)
                ):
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
            stats, time_left = reached.stats, schedule.end - last.times[-1]
            steps_left = None if max_steps is None else max(1, max_steps - stats.steps - stats.rejected)
            solver = solver_from(prepare(net, reached, input, time_left, noise), max_steps=steps_left)

    advance_generator(generator, integration.stepper)
    is_differentiated = not solver.is_map and _checks.differentiated(last.y)
    if is_differentiated and (jumps := describe_jumps(recorder.system.equation.linearization)):
        warn(f"{jumps}, and gradients leave out what crossing there does. Use a smooth one.")
    return _result(integration, last, start, stats)


def _tensors_of(input: Input) -> list[Tensor]:
    """The tensors of the input that a callback could edit in place."""
    given = input.values if isinstance(input, Stimulus) else input
    return [given] if isinstance(given, Tensor) else []


def _set_up(
    net: Network,
    solver: Adaptive | Fixed,
    schedule: Schedule,
    record: Record,
    earlier: Recorder | None,
    watch: RunOptions,
    *,
    compile: bool,
) -> Integration:
    """Build the integration from the solver's start to the schedule's end, in the compiled loop if possible.

    It reads the network's present weights, so it is called again after each edit. `earlier` is then the
    recorder that holds the records from before the edit.
    """
    start, is_adaptive = solver.start, isinstance(solver, Adaptive)
    duration = round_time(schedule.end - start.time) if start.time else schedule.end
    work = Workload(
        start.states_per_network(net),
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
        recorder = Recorder(net, system, record, schedule.count, may_end_early=watch.until is not None)
        return recorder.take_over(earlier)

    try:
        # The compiled loop can checkpoint only at records, and would keep all the noise between two of them.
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
    """Assemble the `Run` that ends at the block `last`. `earlier` counts the work before the latest edit."""
    stepper, recorder = integration.stepper, integration.recorder
    final = recorder.system.state(last.y) if last.state is None else last.state
    times = integration.schedule.times(range(recorder.filled if with_records else 1))
    return Run(
        times=torch.from_numpy(times).to(final),
        records=recorder.results() if with_records else {},
        final=nan_where_diverged(final, stepper.alive),
        ok=stepper.alive,
        stats=Stats.of(stepper, integration.reason).after(earlier),
        clock=last.times[-1],
        noise=stepper.noise or start.noise,
        stimulus_span=start.stimulus_span,
    )


def _why_so_many_steps(equation: Equation, start: Start) -> str:
    """The likely cause and the remedy, for the error of a run that reached its step limit."""
    if jumps := describe_jumps(equation.linearization):
        return (
            f"{jumps}, and no step can follow a current that sticks there. "
            "Use a steep smooth activation or a fixed step, or raise max_steps."
        )
    input_advice = "" if start.drive.latest is None else ", pass an input that jumps as a Stimulus"
    return f"Raise max_steps, loosen rtol{input_advice}, or use a fixed step."
