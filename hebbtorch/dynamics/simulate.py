"""Integrate a batch of networks in time."""

from collections.abc import Callable
from typing import TypeAlias

from torch import Tensor

from hebbtorch import _checks
from hebbtorch._checks import ArrayLike
from hebbtorch._precision import no_autocast
from hebbtorch.couplings.base import Work
from hebbtorch.dynamics.inputs import Input, prepare, states_of_each, wants_gradients
from hebbtorch.dynamics.methods import choose_method
from hebbtorch.dynamics.recorder import Record, Recorder, blank_dead
from hebbtorch.dynamics.records import Run, Stats
from hebbtorch.dynamics.schedule import Schedule, Walk, progress_bar
from hebbtorch.dynamics.systems import build_system
from hebbtorch.model.network import Network

Callback: TypeAlias = Callable[[float, dict[str, Tensor]], object]


@no_autocast
def simulate(
    net: Network,
    initial: ArrayLike,
    duration: float,
    *,
    save_every: float | None = None,
    record: Record = None,
    method: str = "dopri5",
    dt: float | None = None,
    rtol: float = 5e-5,
    atol: float = 1e-7,
    max_step: float | None = None,
    input: Input = None,
    noise: float = 0.0,
    seed: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    checkpoint: bool = False,
) -> Run:
    """Solve τ dr = (−r + J Φ(r) + input) dt + noise √(2τ) dW from r(0) = `initial`.

    Args:
        initial: Currents, (*batch, N). Batch axes broadcast with the network's and the input's.
        duration: In the unit of `net.tau`, like every time here.
        save_every: Time between records; τ/2 by default. Fixed-step methods round it to whole steps.
        record: Names among "overlaps", "variance" and "states", or `{name: f(t, state)}`, or a list of
            both. By default the overlaps, where there are patterns, and the variance.
        method: "dopri5" (adaptive Dormand–Prince), "rk4" or "euler".
        dt: The fixed step; τ/10 for "rk4" and τ/20 for "euler" by default.
        rtol, atol: "dopri5" keeps each member's root-mean-square error in a step below
            `atol + rtol * rms(r)`.
        max_step: The longest step of "dopri5": τ if `input` is a function, else 10τ. A pulse that
            lasts this long is never stepped over.
        input: A constant, or a function of a 0-d time, that broadcasts to (*batch, N).
        noise: The standard deviation that an uncoupled neuron would reach. Needs "euler".
        seed: Seeds the noise.
        callback: Called with the time and the latest records, each time that they are saved.
        progress: Show a progress bar.
        checkpoint: For gradients: keep only the ends of about 2√(duration/τ) segments, and integrate each
            again in the backward pass. `input` and own records must then give the same values twice.
    """
    state, drive = prepare(net, initial, input)
    duration, tau = _checks.positive("duration", duration), net.tau
    save_every = tau / 2 if save_every is None else _checks.positive("save_every", save_every)
    noise = _checks.positive("noise", noise, or_zero=True)
    solver = choose_method(
        net,
        method,
        dt=dt,
        rtol=rtol,
        atol=atol,
        max_step=max_step,
        noise=noise,
        seed=seed,
        changing_input=callable(input),
    )
    schedule = Schedule(duration, solver.spacing(save_every, tau), tau, state)

    work = Work(
        states_of_each(net, state),
        solver.evaluations(duration / tau),
        plain=wants_gradients(net, state, drive),
    )
    system = build_system(net, net.operator(work), state, drive, noisy=noise > 0)
    recorder = Recorder(system, record, schedule.count)
    walk = Walk(solver.stepper(system, duration / tau), schedule, recorder)

    with progress_bar("simulate", duration, progress) as bar:
        for time, row in walk.rows(state, checkpoint=checkpoint):
            bar.update(time - bar.n)
            if row is not None:
                recorder.store(row)
                if callback is not None:
                    callback(time, row)

    stepper = walk.stepper
    stepper.warn()
    final = blank_dead(system.currents(stepper.y), stepper.alive)
    stats = Stats(stepper.steps, stepper.evaluations, stepper.rejected)
    return Run(schedule.times().to(state), recorder.results(), final, stepper.alive, stats)
