"""Integrate a batch of networks in time."""

import heapq
import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

import torch
import torch.utils.checkpoint
from torch import Tensor
from tqdm import tqdm

from hebbtorch import _checks, _memory
from hebbtorch._checks import ArrayLike
from hebbtorch._precision import no_autocast
from hebbtorch.dynamics.records import Record, Recorder, Run, Stats, blank_dead
from hebbtorch.dynamics.steppers import AdaptiveStepper, FixedStepper, Stepper, count_steps
from hebbtorch.dynamics.systems import Input, build_system, cheapest_product, prepare
from hebbtorch.dynamics.tableaus import FIXED_STEP
from hebbtorch.model.network import Network

Callback: TypeAlias = Callable[[float, dict[str, Tensor]], object]
Stop: TypeAlias = tuple[float, bool]  # a time, and whether to record there
Row: TypeAlias = tuple[float, dict[str, Tensor] | None]

_DEFAULT_STEP = {"rk4": 0.1, "euler": 0.05}  # in units of τ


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
    _checks.choice("method", method, ["dopri5", *FIXED_STEP])
    if noise and method != "euler":
        raise ValueError(f"noise={noise:g} cannot be integrated by method={method!r}. Use method='euler'.")
    if method == "dopri5" and dt is not None:
        raise ValueError(f"dt={dt} has no effect on method='dopri5'. Use max_step, or method='rk4'.")

    end = duration / tau
    h = (
        1.0
        if method == "dopri5"
        else _DEFAULT_STEP[method]
        if dt is None
        else _checks.positive("dt", dt) / tau
    )
    evaluations = end / h * {"dopri5": 6, "rk4": 4, "euler": 1}[method]
    product = cheapest_product(net, state.shape[:-1], evaluations)
    system = build_system(net, product, state, drive, noisy=noise > 0)
    stepper: Stepper
    if method == "dopri5":
        longest = (
            (1 if callable(input) else 10)
            if max_step is None
            else _checks.positive("max_step", max_step) / tau
        )
        stepper = AdaptiveStepper(system, end, *_tolerances(rtol, atol, state.dtype), longest)
    else:
        stepper = FixedStepper(system, FIXED_STEP[method], end, h, noise, seed)
        save_every = max(1, round(save_every / tau / h)) * h * tau

    count = count_steps(duration, save_every) + 1
    _memory.require("Record times", (count,), state, "Raise save_every or shorten the duration.", copies=4)
    recorder = Recorder(net, product, record, count)

    def visit(stepper: Stepper, stops: Iterable[Stop]) -> Iterator[Row]:
        for time, saved in stops:
            y = stepper.advance(time / tau)
            yield time, recorder.measure(time, system.currents(y), stepper.alive) if saved else None

    def segment(start: Stepper, stops: list[Stop]) -> tuple[Stepper, list[Row]]:
        twin = start.fork()
        return twin, list(visit(twin, stops))

    def checkpointed(stops: Iterable[Stop]) -> Iterator[Row]:
        nonlocal stepper
        for _, group in itertools.groupby(
            stops, lambda stop: math.ceil(stop[0] / duration * segments - 1e-9)
        ):
            stepper, rows = torch.utils.checkpoint.checkpoint(
                no_autocast(segment), stepper, list(group), use_reentrant=False
            )
            yield from rows

    saves = ((k * save_every if k < count - 1 else duration, True) for k in range(1, count))
    # These stops end the checkpoints, and keep the progress bar moving between distant records.
    segments = math.ceil(2 * math.sqrt(end))
    stops = heapq.merge(saves, ((duration * k / segments, False) for k in range(1, segments)))
    first: Row = (0.0, recorder.measure(0.0, state, stepper.alive))
    with progress_bar("simulate", duration, progress) as bar:
        for time, row in itertools.chain(
            [first], checkpointed(stops) if checkpoint else visit(stepper, stops)
        ):
            bar.update(time - bar.n)
            if row is not None:
                recorder.store(row)
                if callback is not None:
                    callback(time, row)
    stepper.warn()

    times = (torch.arange(count, dtype=torch.float64, device="cpu") * save_every).clamp_max(duration)
    times[-1] = duration
    final = blank_dead(system.currents(stepper.y), stepper.alive)
    stats = Stats(stepper.steps, stepper.evaluations, stepper.rejected)
    return Run(times.to(state), recorder.results(), final, stepper.alive, stats)


def progress_bar(label: str, total: float, shown: bool) -> tqdm:
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    return tqdm(desc=label, total=total * (1 + 1e-9), disable=not shown, leave=False, bar_format=layout)


def _tolerances(rtol: float, atol: float, dtype: torch.dtype) -> tuple[float, float]:
    rtol, atol = _checks.positive("rtol", rtol), _checks.positive("atol", atol, or_zero=True)
    floor = torch.finfo(dtype).eps / 2
    if rtol < floor:
        warnings.warn(
            f"rtol={rtol:g} is finer than {dtype} can hold; using {floor:.1g}. Use float64 for more digits.",
            RuntimeWarning,
            stacklevel=3,
        )
    return max(rtol, floor), atol
