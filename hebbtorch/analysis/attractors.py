"""What a network does in the end."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from hebbtorch import _checks, _seeding
from hebbtorch._checks import ArrayLike
from hebbtorch._precision import no_autocast, require_full_precision
from hebbtorch.analysis import orbits
from hebbtorch.analysis.ensemble import Ensemble, Part
from hebbtorch.analysis.fixed_points import find_fixed_points
from hebbtorch.analysis.lyapunov import lyapunov_spectrum
from hebbtorch.couplings.base import SPECTRUM
from hebbtorch.dynamics.inputs import prepare
from hebbtorch.dynamics.integration import progress_bar
from hebbtorch.dynamics.records import Run
from hebbtorch.dynamics.simulate import simulate
from hebbtorch.model.following import equation_of
from hebbtorch.model.network import Network, check_network
from hebbtorch.model.states import State, as_state
from hebbtorch.solvers.system import rms

KINDS = ("rest", "fixed point", "cycle", "torus", "chaos", "diverged", "undecided")

# Durations, in units of τ.
_FIRST_STRETCH = 160.0  # a shorter one would not take the compiled loop, and so would take longer
_MAX_DURATION = 10_000.0
_MIN_FOR_CHAOS, _MIN_FOR_A_TORUS = 600.0, 1500.0

_NEAR = 1e-3  # within this share of a state's size from a fixed point, the linearisation holds
_HUGE = 1e10  # a state that has grown by this factor has diverged

# For how many e-folding times chaos must last. It is "thin" if its dimension is below three, and then it is soon
# explored. It is "wide" if three exponents are positive, and then even a transient is very long. Between the two,
# about half of the networks in a survey came to rest or to a cycle within 5,000 of those times.
_FOLDINGS_IF_THIN, _FOLDINGS_IF_WIDE, _FOLDINGS = 100.0, 50.0, 2000.0


@dataclass(frozen=True, repr=False, eq=False)
class Attractor:
    """What each member of a batch does in the end, as `find_attractor` returns it.

    Every field but `state` has shape `(*batch,)`. Times are in the unit of `net.tau`, and a number is NaN where it
    does not apply.

    Attributes:
        kind: The verdicts, as a NumPy array of the strings `"rest"`, `"fixed point"`, `"cycle"`, `"torus"`,
            `"chaos"`, `"diverged"` and `"undecided"`.
        state: The fixed point, or else the last state that was reached, of shape `(*batch, V·N)`. It is NaN for a
            member that diverged.
        period: The period of a cycle.
        max_exponent: The largest Lyapunov exponent, for each unit of time. At a fixed point it comes from the
            eigenvalues, and on a cycle it is zero. An undecided member has its latest estimate, if one was made.
        max_exponent_error: The standard error of `max_exponent`, where that was estimated from a run.
        settling_time: For rest, a fixed point or a cycle, the time from which the distance to it stays below 1% of
            the largest distance before, or of the cycle's size if that is more.
        duration: How long the member ran before its verdict.
    """

    kind: np.ndarray
    state: Float[Tensor, "*batch size"]
    period: Float[Tensor, "*batch"]
    max_exponent: Float[Tensor, "*batch"]
    max_exponent_error: Float[Tensor, "*batch"]
    settling_time: Float[Tensor, "*batch"]
    duration: Float[Tensor, "*batch"]

    def __repr__(self) -> str:
        counts = {kind: int((self.kind == kind).sum()) for kind in KINDS}
        return f"Attractor({', '.join(f'{kind}: {count}' for kind, count in counts.items() if count)})"


@torch.no_grad()
@no_autocast
def find_attractor(
    net: Network,
    initial: State | Run,
    max_duration: float | None = None,
    *,
    input: ArrayLike | None = None,
    progress: bool = False,
) -> Attractor:
    """Run each member of a batch until there is evidence of what it does in the end.

    The equations run without noise, in stretches that double in length. After each, a member gets the first of
    these verdicts whose test it passes:

    - **Diverged**: the state has grown ten billion times, or beyond what a float holds.
    - **Rest** or a **fixed point**: Newton's method finds a stable fixed point so near the state that the
      linearisation holds. On a kink of the activation, small perturbations must die out instead. It is rest if
      every variable has its value from `cell.variables`.
    - A **cycle**: the orbit has closed for two laps or more, to a thousandth of its size, and the second Lyapunov
      exponent shows that in that time it would have drawn in anything near it. A slow spiral fails this.
    - **Chaos**: the largest exponent is positive by four standard errors, and the motion has lasted for 2,000 of
      its e-folding times, since such chaos is often a transient. 50 e-folding times will do if three
      exponents are positive, and 100 if the first three add up to less than zero, so that its dimension
      is below three.
    - A **torus**: two exponents are zero over at least 1,500τ, and the orbit never closes, but keeps coming back.

    A member with no verdict by `max_duration` is **undecided**. So is one that stands on an unstable or a neutral
    point. No finite run can rule out that chaos is a still longer transient. Members with a verdict drop out and
    cost no more time, except in a sparse network, a subclass, or a batch whose cells or backgrounds differ.

    Args:
        net: Any network but a deferred one. Its equation must not depend on the time.
        initial: The state to start from, of shape `(*batch, V·N)`, or a `Run` to start from its final state.
        max_duration: The longest time to run, in the unit of `net.tau`. None is 10,000τ.
        input: A constant input, which broadcasts to `(*batch, N)`. None is no input.
        progress: Whether to show a progress bar.

    Returns:
        An `Attractor`, with the `kind` of each member, and its `state`, `period`, `max_exponent` and
        `settling_time`.

    Raises:
        ConvergenceError: If the solver gives up, as when a current sticks at a jump of the activation.

    Examples:
        >>> net = ht.DenseNetwork([[[0.5]], [[2.0]]], tau=1)  # two neurons, with weak and with strong feedback
        >>> found = ht.find_attractor(net, [1.0], max_duration=30)
        >>> found.kind.tolist(), found.state.round(decimals=2).flatten()
        (['rest', 'fixed point'], tensor([0.0000, 1.9200]))
    """
    check_network(net)
    require_full_precision(net.dtype)
    if callable(input):
        raise TypeError("input changes in time, and an attractor needs a constant one. Pass a tensor.")
    equation_of(net, SPECTRUM)  # which a deferred network refuses
    end = (
        _MAX_DURATION * net.tau
        if max_duration is None
        else _checks.positive_constant("max_duration", max_duration)
    )
    drive = None if input is None else _checks.tensor("input", input, dtype=net.dtype, device=net.device)
    search = _Search(Ensemble(net, prepare(net, initial, drive).state, drive))
    with progress_bar("attractor", end, progress) as bar:
        while len(search.undecided()) and search.time < end * (1 - 1e-9):
            stretch = max(_FIRST_STRETCH * net.tau, search.time)
            if end - search.time < 2 * stretch:  # take all that is left, or the last stretch would be short
                stretch = end - search.time
            search.run_and_judge(stretch)
            bar.update(stretch)
    return search.result()


def _attracts(part: Part, roots: Tensor) -> Tensor:
    """Whether small perturbations of each root die out. This judges one that has no single Jacobian, as rest with ReLU."""
    random = _seeding.sample(_seeding.gaussian, 0, "pushes", (2,), roots.shape, roots)
    pushes = _NEAR * rms(roots).clamp_min(1)[..., None] * torch.cat([random, -random])
    options: dict[str, Any] = {"record": [], "input": part.input, "rtol": 1e-6}
    later = simulate(part.net, roots + pushes, _FIRST_STRETCH * part.net.tau, **options).final
    return (rms(later - roots) < 0.01 * rms(pushes)).all(0)


class _Search:
    """The state of `find_attractor`: the trajectories, the time so far, and each member's verdict and numbers."""

    def __init__(self, ensemble: Ensemble) -> None:
        self.ensemble, self.tau, self.time, count = ensemble, ensemble.net.tau, 0.0, len(ensemble.states)
        self.rest = as_state(ensemble.net, "rest", {}).reshape(-1, ensemble.net.state_size)[0]
        self.first_sizes = rms(ensemble.states).clamp_min(1)
        self.kind = np.full(count, "undecided", np.array(KINDS).dtype)
        names = ("period", "max_exponent", "max_exponent_error", "settling_time", "duration")
        self.numbers = {name: np.full(count, np.nan) for name in names}

    def undecided(self) -> np.ndarray:
        return np.flatnonzero(self.kind == "undecided")

    def _decide(self, member: int, kind: str, **numbers: float) -> None:
        """Record a member's verdict, and free its past. Only a torus and chaos keep the estimated exponent."""
        self.kind[member] = kind
        if kind not in ("torus", "chaos"):
            numbers = {"max_exponent": np.nan, "max_exponent_error": np.nan} | numbers
        for name, value in numbers.items():
            self.numbers[name][member] = value
        self.ensemble.sketches[member] = []

    def run_and_judge(self, stretch: float) -> None:
        """Run the undecided members for one more stretch, and try each verdict on them."""
        members = self.undecided()
        with warnings.catch_warnings():
            # What the steps below would warn of, such as a divergence or a doubtful eigenvalue, goes into the verdict.
            warnings.simplefilter("ignore", RuntimeWarning)
            warnings.simplefilter("ignore", UserWarning)
            spacing, is_finite = self.ensemble.advance(members, stretch)
            self.time += stretch
            self.numbers["duration"][members] = self.time
            is_huge = (rms(self.ensemble.states) > _HUGE * self.first_sizes).numpy(force=True)[members]
            for member in members[~is_finite | is_huge]:
                self._decide(member, "diverged")
            self._judge_motion(self._judge_stillness(self.undecided()), stretch, spacing)

    def _judge_stillness(self, members: np.ndarray) -> np.ndarray:
        """Test the slow members for a fixed point, and return those that are undecided and still move."""
        if not len(members):
            return members
        part = self.ensemble.part(members)
        speeds = part.pick(rms(equation_of(part.net, SPECTRUM).derivative(0.0, part.state, part.input)))
        sizes = rms(self.ensemble.states[members] - self.rest).clamp_min(1)
        is_slow = (speeds < 10 * _NEAR * sizes).numpy(force=True)
        if is_slow.any():
            self._judge_roots(members[is_slow])
        rounding = 100 * torch.finfo(speeds.dtype).eps * rms(self.ensemble.states[members])
        stands = (speeds < rounding).numpy(force=True)
        return np.asarray(members[(self.kind[members] == "undecided") & ~stands])

    def _judge_roots(self, members: np.ndarray) -> None:
        """Run Newton's method from each member's state, and accept a fixed point that is stable and near."""
        ensemble, part = self.ensemble, self.ensemble.part(members)
        found = find_fixed_points(part.net, part.state[None], input=part.input, max_iterations=8)
        roots, margins = part.pick(found.states[0]), 1 - part.pick(found.right_edge[0])
        sizes, distances = rms(roots - self.rest), rms(roots - ensemble.states[members])
        # The margin is 1 − Re λ. A weakly stable root may have a basin as small as that.
        has_arrived = (margins > 0) & (distances < (0.1 * margins).clamp_max(_NEAR) * sizes.clamp_min(1))
        on_a_kink = part.pick(found.undecided[0]) & (distances < _NEAR * sizes.clamp_min(1))
        if on_a_kink.any():
            has_arrived |= on_a_kink & part.pick(_attracts(part, found.states[0].nan_to_num(0, 0, 0)))
        is_rest = sizes < 1e-3 * distances + 100 * torch.finfo(roots.dtype).eps * rms(self.rest).clamp_min(1)
        for place in has_arrived.nonzero()[:, 0].tolist():
            member = members[place]
            ensemble.states[member] = self.rest if is_rest[place] else roots[place]
            settled = orbits.settling_time(*ensemble.past(member), ensemble.sketch(roots[place, None]))
            exponent = -margins[place].item() / self.tau
            self._decide(
                member,
                "rest" if is_rest[place] else "fixed point",
                max_exponent=exponent,
                settling_time=settled,
            )

    def _judge_motion(self, members: np.ndarray, stretch: float, spacing: float) -> None:
        """Test moving members for a cycle, chaos or a torus.

        Lyapunov exponents cost most, so they are measured only once the orbit has closed or the run is long enough.
        """
        ensemble = self.ensemble
        returns = {member: orbits.returns(ensemble.sketches[member][-1], spacing) for member in members}
        is_late = self.time >= _MIN_FOR_CHAOS * self.tau
        members = members[[is_late or returns[member].closed_laps() is not None for member in members]]
        if not len(members) or ensemble.net.state_size < 2:
            return
        part, window = ensemble.part(members), max(stretch / 2, min(stretch, _FIRST_STRETCH * self.tau))
        options: dict[str, Any] = {"transient": window / 4, "dt": min(ensemble.step / 2, self.tau / 3)}
        found = lyapunov_spectrum(
            part.net,
            part.state,
            window,
            k=min(3, ensemble.net.state_size),
            input=part.input,
            seed=0,
            **options,
        )
        results = found.exponents, found.standard_error, found.history[len(found.history) // 2], found.ok
        exponents, errors, halfway, ok = (part.pick(each).numpy(force=True) for each in results)
        for place in np.flatnonzero(ok):
            member, late = members[place], 2 * exponents[place, 0] - halfway[place, 0]
            self._judge_exponents(member, returns[member], exponents[place], errors[place], late, window)

    def _judge_exponents(
        self,
        member: int,
        returns: orbits.Returns,
        exponents: np.ndarray,
        errors: np.ndarray,
        late: float,
        window: float,
    ) -> None:
        """Judge one member by its exponents over the `window`. `late` is the largest one over the second half of that."""
        self.numbers["max_exponent"][member] = exponents[0]
        self.numbers["max_exponent_error"][member] = errors[0]
        if (closed := returns.closed_laps()) is not None:
            period, closed_for = closed
            if exponents[1] * min(window, closed_for) < -3 and exponents[0] < -exponents[1] / 2:
                times, points = self.ensemble.past(member)
                settled = orbits.settling_time(times, points, orbits.last_lap(times, points, period))
                self._decide(member, "cycle", period=period, max_exponent=0.0, settling_time=settled)
        elif exponents[0] > 4 * errors[0] and exponents[0] * window > 10:
            if exponents[-1] > max(3 * errors[-1], 5 / window):
                needed = _FOLDINGS_IF_WIDE
            elif exponents.sum() < -errors.sum():
                needed = _FOLDINGS_IF_THIN
            else:
                needed = _FOLDINGS
            if exponents[0] * self.time > needed and late > exponents[0] / 2:
                self._decide(member, "chaos")
        elif (
            window >= _MIN_FOR_A_TORUS * self.tau
            and np.abs(exponents[:2]).max() * window < 3
            and returns.suggest_a_torus()
        ):
            self._decide(member, "torus")

    def result(self) -> Attractor:
        batch, states = self.ensemble.batch, self.ensemble.states
        states[torch.from_numpy(self.kind == "diverged").to(states.device)] = torch.nan
        numbers = {name: states.new_tensor(values).view(batch) for name, values in self.numbers.items()}
        return Attractor(self.kind.reshape(batch), states.view(*batch, -1), **numbers)
