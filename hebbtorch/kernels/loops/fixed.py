"""Take a table of fixed steps. This is the compiled counterpart of `solvers.fixed_steps`.

Groups do not depend on each other, so each takes all its steps without waiting for the others.
"""

from hebbtorch.kernels.loops.groups import combine, enter, new_group, retire_if_diverged, size, slot
from hebbtorch.kernels.loops.memory import add_scaled, call, copy, rounded
from hebbtorch.kernels.loops.network import derivative
from hebbtorch.kernels.loops.options import compiled, inline
from hebbtorch.kernels.loops.sharing import for_each, task
from hebbtorch.kernels.structures import STATE, Group, Loop

_FIRST = STATE + 1  # the slot of a step's first derivative


def advance(loop: Loop) -> None:
    for_each(loop.across, task(_advance_group, loop), loop.group_count)


@compiled
def _advance_group(loop: Loop, index: int, thread: int) -> None:
    group, steps, method = new_group(loop), loop.steps, loop.method
    enter(group, loop, index, thread)
    has_first = False
    for step in range(steps.count):
        t = steps.times[step]
        h = steps.lengths[step]
        piece = steps.pieces[step]
        for stage in range(method.stages):
            source = loop.point if stage else STATE
            if stage or not has_first:
                derivative(group, source, _FIRST + stage, piece, t + h * method.nodes[stage])
            if loop.tape:
                _write_tape(group, source, step * method.stages + stage)
            if stage == 0 and steps.check_places[step] >= 0:
                _check_stability(group, step)
            target = loop.point if stage + 1 < method.stages else STATE
            combine(group, target, 1.0, h, method.rows + stage * method.stages, stage + 1)
        if steps.noise_places[step] >= 0:
            _add_noise(group, steps.noise_places[step], steps.noise_weights[step])
        has_first = False
        if steps.record_places[step] >= 0:
            has_first = _stop(group, steps.record_places[step])


@inline
def _stop(group: Group, place: int) -> bool:
    """Save a record, or orthonormalise the tangent vectors.

    Returns whether that has already computed the next step's first derivative.
    """
    loop = group.loop
    for j in range(group.size):
        retire_if_diverged(loop, group.members[j], STATE)
        loop.records.alive[place * loop.members + group.members[j]] = loop.alive[group.members[j]]
    if loop.tangents:
        call(loop.tangents.orthonormalize, (group, place))
        return False
    takes_first = bool(loop.pattern_coordinates) and bool(loop.records.overlaps)
    if takes_first:
        derivative(group, STATE, _FIRST, 0, 0.0)
    if loop.records.measure:
        call(loop.records.measure, (group, place, STATE, _FIRST if takes_first else -1))
    return takes_first


@inline
def _add_noise(group: Group, place: int, weight: float) -> None:
    loop, steps, neurons = group.loop, group.loop.steps, group.loop.equations.neurons
    for j in range(group.size):
        member = group.members[j]
        for k in range(steps.noisy_count):
            drawn = steps.noise + ((place * loop.members + member) * steps.noisy_count + k) * neurons
            values = slot(loop, member, STATE) + steps.noisy[k] * neurons
            levels = steps.levels.values + (steps.levels.offsets[member] + k * steps.levels.row_step)
            if steps.levels.neuron_step:
                factor = rounded(weight, values)
                for i in range(neurons):
                    values[i] += factor * levels[i] * drawn[i]
            else:
                add_scaled(values, drawn, weight * levels[0], neurons)


@inline
def _check_stability(group: Group, step: int) -> None:
    """Store the three sizes of `solvers.stability.measure`, and update the centre of the motion."""
    loop, steps = group.loop, group.loop.steps
    place, h = steps.check_places[step], steps.lengths[step]
    combine(group, loop.point, 1.0, h, loop.method.rows, 1)
    derivative(group, loop.point, loop.spare, steps.pieces[step], steps.times[step])
    share = 2 / (steps.checks_before + place + 2)
    for j in range(group.size):
        member = group.members[j]
        add_scaled(slot(loop, member, loop.spare), slot(loop, member, _FIRST), -1.0, loop.width)
        check = steps.checks + (3 * place * loop.members + member)
        check[0] = size(loop, member, _FIRST)
        check[loop.members] = size(loop, member, STATE) / h
        check[2 * loop.members] = size(loop, member, loop.spare)
        centre = slot(loop, member, loop.kept)
        state = slot(loop, member, STATE)
        weight = rounded(share, check)
        for i in range(loop.width):
            centre[i] += weight * (state[i] - centre[i])


@inline
def _write_tape(group: Group, source: int, evaluation: int) -> None:
    """Store an evaluation's state, field and overlaps for the backward pass."""
    loop, tape = group.loop, group.loop.tape
    neurons, rank = loop.equations.neurons, loop.equations.rank
    for j in range(group.size):
        entry = evaluation * loop.members + group.members[j]
        copy(tape.states + entry * loop.width, slot(loop, group.members[j], source), loop.width)
        if tape.fields:
            copy(tape.fields + entry * neurons, group.fields + j * loop.row_step, neurons)
        copy(tape.overlaps + entry * rank, group.overlaps + j * loop.rank_step, rank)
