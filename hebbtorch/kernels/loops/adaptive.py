"""Dormand–Prince steps, the compiled counterpart of `solvers.adaptive_steps` and `solvers.step_control`.

All members share each step. After an accepted step the slots keep its start and its derivatives, so that
records can be interpolated. The next try first moves the step's result into the slot of the start.
"""

import math

from hebbtorch.kernels.loops.groups import combine, enter, new_group, retire_if_diverged, size, slot
from hebbtorch.kernels.loops.memory import call, copy, dot, local_array
from hebbtorch.kernels.loops.network import derivative
from hebbtorch.kernels.loops.options import compiled, inline
from hebbtorch.kernels.loops.sharing import for_each, task
from hebbtorch.kernels.structures import MAX_TERMS, STATE, Control, Group, Loop

_STAGES = MAX_TERMS - 2
_FIRST, _LAST = STATE + 1, STATE + 1 + _STAGES  # the slots of the derivatives at the step's two ends


def advance(loop: Loop) -> None:
    """Step until all records are filled in, the budget of tries is spent, or the step limit is reached."""
    control = loop.control
    while control.saved < loop.records.count:
        if control.t >= min(control.times[control.saved], control.end):
            control.due = control.saved + 1
            while control.due < loop.records.count and control.t >= min(
                control.times[control.due], control.end
            ):
                control.due += 1
            for_each(loop.across, task(_record_group, loop), loop.group_count)
            control.saved = control.due
        elif control.budget == 0 or control.is_stuck:
            return
        else:
            control.budget -= 1
            _try_step(loop, control)


@inline
def _try_step(loop: Loop, control: Control) -> None:
    """Try one step, and accept or reject it, as `AdaptiveStepper._try_step` does."""
    input, t = loop.input, control.t
    breaks = input.count if input else 0
    shortest = control.shortest * max(t, 1.0)
    while control.piece < breaks and t >= input.breaks[control.piece]:
        control.piece, control.has_derivative = control.piece + 1, 0
    stop = min(input.breaks[control.piece], control.end) if control.piece < breaks else control.end
    control.tried = h = min(max(control.h, shortest), control.max_step, stop - t)
    if t - control.since >= control.stretch:
        control.since, control.tries = t, 0
    elif control.tries >= control.max_tries:
        control.is_stuck = 1
        return
    elif h >= control.h or math.isinf(control.stretch):
        control.tries += 1

    for_each(loop.across, task(_try_group, loop), loop.group_count)
    control.evaluations += _STAGES + 1 - control.has_derivative
    control.has_derivative, control.last_h, error = 1, 0.0, 0.0
    for member in range(loop.members):
        error = max(error, control.errors[member])
    following = h * min(5.0, max(0.2, 0.9 * math.exp(-0.2 * math.log(max(error, 1e-10)))))
    if error <= 1:
        control.last_start, control.last_h, control.last_error = t, h, error
        control.t = stop if h == stop - t else t + h
        control.steps += 1
        if control.t == control.end or control.steps % control.check_every == 0:
            for member in range(loop.members):
                retire_if_diverged(loop, member, loop.point)
        control.h = max(following, control.h if h < control.h else 0.0)
    elif h > shortest:
        control.rejected, control.h = control.rejected + 1, following
    else:
        for member in range(loop.members):
            if control.errors[member] > 1:
                loop.alive[member] = 0
        control.rejected, control.h = control.rejected + 1, control.first_step
        if not math.isinf(control.stretch):
            control.since, control.tries = t, 0


@compiled
def _try_group(loop: Loop, index: int, thread: int) -> None:
    """Compute the stages and the errors of a try, for one group."""
    group, control, method = new_group(loop), loop.control, loop.method
    enter(group, loop, index, thread)
    for j in range(group.size if control.last_h else 0):
        member = group.members[j]
        copy(slot(loop, member, STATE), slot(loop, member, loop.point), loop.width)
        copy(slot(loop, member, _FIRST), slot(loop, member, _LAST), loop.width)
    t, h = control.t, control.tried
    for stage in range(control.has_derivative, _STAGES + 1):
        if stage:
            combine(group, loop.point, 1.0, h, method.rows + (stage - 1) * _STAGES, stage)
        derivative(
            group, loop.point if stage else STATE, _FIRST + stage, control.piece, t + h * method.nodes[stage]
        )
    _judge(group, control, h)


@inline
def _judge(group: Group, control: Control, h: float) -> None:
    """Store each member's error as a fraction of what is allowed, with infinity in place of NaN."""
    loop, variables = group.loop, group.loop.equations.variables
    for row in range(3):
        combine(group, loop.spare, 0.0, h, control.weights + row * (_STAGES + 1), _STAGES + 1)
        for j in range(group.size):
            member = group.members[j]
            if row == 0 and variables > 1:
                _weigh_variables(loop, control, member)
            control.sizes[3 * member + row] = _weighted_size(loop, member, loop.spare)
    for j in range(group.size):
        member = group.members[j]
        sizes = control.sizes + 3 * member
        largest = max(_weighted_size(loop, member, STATE), _weighted_size(loop, member, loop.point))
        if h < control.short_step:
            error = sizes[0] / (control.short_atol + control.relative * largest)
            growth = 0.0
        else:
            allowed = min(max(largest, control.least[member]), control.most) + control.relative * largest
            error, growth = sizes[0] / allowed, sizes[1] / (allowed + sizes[2])
        is_nan = math.isnan(error + growth)
        worst = math.inf if is_nan else max(error, growth * growth * growth * growth * growth)
        control.errors[member] = worst if loop.alive[member] else 0.0


@inline
def _weigh_variables(loop: Loop, control: Control, member: int) -> None:
    """Store the squares of `NeuronSystem.error_weights` at the step's result."""
    variables, neurons = loop.equations.variables, loop.equations.neurons
    weights = control.variable_weights + member * variables
    values = slot(loop, member, loop.point)
    largest = 0.0
    for v in range(variables):
        weights[v] = math.sqrt(dot(values + v * neurons, values + v * neurons, neurons) / neurons)
        largest = max(largest, weights[v])
    first = max(weights[0], control.faintest * largest, control.tiny)
    for v in range(variables):
        ratio = first / max(weights[v], first)
        weights[v] = 1.0 if math.isnan(ratio) else ratio * ratio


@compiled
def _weighted_size(loop: Loop, member: int, which: int) -> float:
    """The size of a slot, with each variable scaled by its error weight."""
    variables = loop.equations.variables
    neurons = loop.equations.neurons
    values = slot(loop, member, which)
    total = 0.0
    if variables == 1:
        return size(loop, member, which)
    for v in range(variables):
        total += loop.control.variable_weights[member * variables + v] * dot(
            values + v * neurons, values + v * neurons, neurons
        )
    return math.sqrt(total / loop.width)


@compiled
def _record_group(loop: Loop, index: int, thread: int) -> None:
    """Interpolate and measure the records whose times the last step has passed, for one group."""
    group, control = new_group(loop), loop.control
    enter(group, loop, index, thread)
    h = control.last_h
    value_weights = local_array(control.between, MAX_TERMS)
    derivative_weights = local_array(control.between, MAX_TERMS)
    for place in range(control.saved, control.due):
        is_end = control.times[place] >= control.t
        if is_end:
            for j in range(group.size):
                copy(
                    slot(loop, group.members[j], loop.kept),
                    slot(loop, group.members[j], loop.point),
                    loop.width,
                )
        else:
            x = (control.times[place] - control.last_start) / h
            for term in range(_STAGES + 1):
                a = control.between[4 * term]
                b = control.between[4 * term + 1]
                c = control.between[4 * term + 2]
                d = control.between[4 * term + 3]
                value_weights[term] = x * (a + x * (b + x * (c + x * d)))
                derivative_weights[term] = a + x * (2 * b + x * (3 * c + x * 4 * d))
            combine(group, loop.kept, 1.0, h, value_weights, _STAGES + 1)
        known = _LAST if is_end else -1
        # The interpolant's derivative is off by about the step's error divided by h, too much for a short step.
        if loop.pattern_coordinates and not is_end and control.last_error <= min(h, 1.0):
            known = loop.spare
            combine(group, known, 0.0, 1.0, derivative_weights, _STAGES + 1)
        for j in range(group.size):
            loop.records.alive[place * loop.members + group.members[j]] = loop.alive[group.members[j]]
        if loop.records.measure:
            call(loop.records.measure, (group, place, loop.kept, known))
