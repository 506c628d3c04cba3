"""The adjoint of fixed steps, from the last to the first, along the tape that those steps wrote.

The state's slot holds the gradient with respect to the state, and each derivative's slot that with respect to
its stage's state. A step backward is then the step forward with J, the cell's Jacobian and the tableau all
transposed.
"""

from hebbtorch.kernels.loops.groups import combine, enter, new_group, slot
from hebbtorch.kernels.loops.memory import add_scaled, copy, local_array
from hebbtorch.kernels.loops.network import apply_cell, expand, mix, over_stretches, project, stretch_of
from hebbtorch.kernels.loops.options import compiled, inline
from hebbtorch.kernels.loops.sharing import for_each, task
from hebbtorch.kernels.structures import MAX_TERMS, STATE, Group, Loop, Reals


def retrace(loop: Loop) -> None:
    for_each(loop.across, task(_retrace_group, loop), loop.group_count)


@compiled
def _retrace_group(loop: Loop, index: int, thread: int) -> None:
    group = new_group(loop)
    steps = loop.steps
    stages = loop.method.stages
    rows = loop.method.rows
    enter(group, loop, index, thread)
    weights, rank = local_array(rows, MAX_TERMS), loop.equations.rank
    for step in range(steps.count - 1, -1, -1):
        h, place = steps.lengths[step], steps.record_places[step]
        for j in range(group.size if place >= 0 else 0):
            recorded = loop.tape.record_gradients + (place * loop.members + group.members[j]) * loop.width
            add_scaled(slot(loop, group.members[j], STATE), recorded, 1.0, loop.width)
        for stage in range(stages - 1, -1, -1):
            for later in range(stages):
                weights[later] = rows[(later - 1) * stages + stage] if later > stage else 0.0
            combine(group, loop.point, h * rows[(stages - 1) * stages + stage], h, weights, stages)
            group.target = STATE + 1 + stage
            group.evaluation = step * stages + stage
            over_stretches(group, task(_send, group))
            mix(group, group.size)
            for j in range(group.size):
                taped = (
                    loop.tape.gradient_overlaps + (group.evaluation * loop.members + group.members[j]) * rank
                )
                copy(taped, group.overlaps + j * loop.rank_step, rank)
            over_stretches(group, task(_receive, group))
        for stage in range(stages):
            weights[stage] = 1.0
        combine(group, STATE, 1.0, 1.0, weights, stages)


@inline
def _taped(group: Group, j: int) -> tuple[int, Reals, Reals]:
    """Return the offset of member j's row of N numbers on the tape, and its taped field and state."""
    loop = group.loop
    entry = group.evaluation * group.loop.members + group.members[j]
    row = entry * loop.equations.neurons
    return row, loop.tape.fields + row, loop.tape.states + entry * loop.width


@compiled
def _send(group: Group, index: int, thread: int) -> None:
    """On one stretch, compute and tape the gradient with respect to the field, and project it."""
    loop, stretch = group.loop, stretch_of(group.loop, index, thread)
    for j in range(group.size):
        row, field, state = _taped(group, j)
        member = group.members[j]
        sent = group.sent + j * loop.row_step
        arrays = (field, state, state, slot(loop, member, loop.point), sent, sent)
        apply_cell(loop, loop.equations.send, member, stretch, arrays, loop.equations.neurons)
        copy(loop.tape.field_gradients + (row + stretch[0]), sent + stretch[0], stretch[1])
    project(group, loop.equations.pre, index, stretch, group.size)


@compiled
def _receive(group: Group, index: int, thread: int) -> None:
    """On one stretch, finish the product with Jᵀ, and compute the gradient with respect to the stage's state."""
    loop, stretch = group.loop, stretch_of(group.loop, index, thread)
    expand(group, stretch, group.size)
    for j in range(group.size):
        (row, field, state), member = _taped(group, j), group.members[j]
        change = group.fields + j * loop.row_step
        vector = slot(loop, member, loop.point)
        out = slot(loop, member, group.target)
        arrays = (field, state, change, vector, out, loop.tape.outputs + row)
        apply_cell(loop, loop.equations.receive, member, stretch, arrays, loop.equations.neurons)
