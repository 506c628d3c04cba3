"""The derivative of a group's coordinates, the compiled counterpart of `derivative` in the network's systems.

The neurons are taken a stretch at a time, so that each stretch goes through the cell and the product while it
is in the cache. Every stretch must have sent its output before any can receive its field.
"""

from hebbtorch.kernels.loops.groups import slot
from hebbtorch.kernels.loops.memory import add_scaled, call, copy, count_blocks, rounded
from hebbtorch.kernels.loops.options import compiled, inline
from hebbtorch.kernels.loops.products import average
from hebbtorch.kernels.loops.sharing import for_each, task
from hebbtorch.kernels.structures import Group, Input, Loop, Product, Reals, Source

Stretch = tuple[int, int, int]  # the first neuron, how many there are, and the thread that has them


def in_neurons(group: Group) -> None:
    """Compute the derivative in the neurons' coordinates, for the state and any tangent vectors in those."""
    over_stretches(group, task(_send, group))
    mix(group, group.size * (1 + group.loop.carried))
    over_stretches(group, task(_receive, group))


@compiled
def _send(group: Group, index: int, thread: int) -> None:
    """On one stretch, put the output of the state and of each tangent vector into `sent`, and project it."""
    loop, stretch = group.loop, stretch_of(group.loop, index, thread)
    for j in range(group.size):
        member = group.members[j]
        sent = group.sent + j * (1 + loop.carried) * loop.row_step
        state = slot(loop, member, group.source)
        apply_cell(loop, loop.equations.output, member, stretch, (state, state, state, state, sent, sent), 0)
        for k in range(1, 1 + loop.carried):
            vector, out = state + k * loop.width, sent + k * loop.row_step
            apply_cell(
                loop,
                loop.equations.send,
                member,
                stretch,
                (state, state, state, vector, out, out),
                loop.equations.neurons,
            )
    project(group, loop.equations.pre, index, stretch, group.size * (1 + loop.carried))


@compiled
def _receive(group: Group, index: int, thread: int) -> None:
    """On one stretch, finish the product with J, add the input, and apply the cell's equations."""
    loop = group.loop
    stretch = stretch_of(group.loop, index, thread)
    neurons = group.loop.equations.neurons
    expand(group, stretch, group.size * (1 + loop.carried))
    for j in range(group.size):
        member = group.members[j]
        field = group.fields + j * (1 + loop.carried) * loop.row_step
        state = slot(loop, member, group.source)
        out = slot(loop, member, group.target)
        _add_input(group, field, member, stretch)
        apply_cell(
            loop, loop.equations.derivative, member, stretch, (field, state, state, state, out, out), neurons
        )
        for k in range(1, 1 + loop.carried):
            arrays = (
                field,
                state,
                field + k * loop.row_step,
                state + k * loop.width,
                out + k * loop.width,
                out,
            )
            apply_cell(loop, loop.equations.receive, member, stretch, arrays, neurons)


def in_patterns(group: Group) -> None:
    """Compute the derivative in pattern coordinates, where (κ, a, u) relaxes to (Xm, a tiny floor, m).

    The currents are left in `fields`.
    """
    loop, rank = group.loop, group.loop.equations.rank
    take_coefficients(group)
    over_stretches(group, task(_respond, group))
    mix(group, group.size)
    for j in range(group.size):
        state = slot(loop, group.members[j], group.source)
        out = slot(loop, group.members[j], group.target)
        copy(out, group.coefficients + j * loop.rank_step, rank)
        out[rank] = loop.pattern_coordinates.floor
        copy(out + (rank + 1), group.overlaps + j * loop.rank_step, rank)
        add_scaled(out, state, -1.0, loop.width)


@compiled
def take_coefficients(group: Group) -> None:
    """Copy each member's κ into `coefficients`."""
    loop = group.loop
    for j in range(group.size):
        copy(
            group.coefficients + j * loop.rank_step,
            slot(loop, group.members[j], group.source),
            loop.equations.rank,
        )


@compiled
def _respond(group: Group, index: int, thread: int) -> None:
    stretch = stretch_of(group.loop, index, thread)
    rates_from_patterns(group, stretch)
    project(group, group.loop.equations.pre, index, stretch, group.size)


@compiled
def rates_from_patterns(group: Group, stretch: Stretch) -> None:
    """After `take_coefficients`, put a stretch's currents into `fields` and its rates into `sent`."""
    loop = group.loop
    expand(group, stretch, group.size)
    for j in range(group.size):
        member = group.members[j]
        currents = group.fields + j * loop.row_step
        rates = group.sent + j * loop.row_step
        share = slot(loop, member, group.source)[loop.equations.rank] + 0.0
        add_row(currents, loop.pattern_coordinates.cue, member, 0, share, stretch)
        if loop.input:
            add_row(currents, loop.input.rows, member, 0, 1.0, stretch)
        apply_cell(
            loop,
            loop.equations.output,
            member,
            stretch,
            (currents, currents, currents, currents, rates, rates),
            0,
        )


@compiled
def derivative(group: Group, source: int, target: int, piece: int, t: float) -> None:
    """Store the derivative of slot `source` in slot `target`, at time `t` in that `piece` of the input."""
    loop = group.loop
    group.source, group.target, group.piece = source, target, piece
    group.share = _share_of_next_row(loop.input, piece, t) if loop.input else 0.0
    call(loop.evaluate, (group,))
    if loop.evaluate_tangents:
        call(loop.evaluate_tangents, (group,))


@inline
def _share_of_next_row(input: Input, piece: int, t: float) -> float:
    if not input.is_linear or piece == 0 or piece == input.count:
        return 0.0
    before, after = input.breaks[piece - 1], input.breaks[piece]
    return min(max((t - before) / (after - before), 0.0), 1.0)


@inline
def _add_input(group: Group, field: Reals, member: int, stretch: Stretch) -> None:
    """Add the input to `field`. Piece k of a stimulus starts with row k − 1, and a constant has one row."""
    input = group.loop.input
    if input and (row := group.piece - 1 if input.count else 0) >= 0:
        add_row(field, input.rows, member, row, 1 - group.share, stretch)
        if group.share:
            add_row(field, input.rows, member, row + 1, group.share, stretch)


@compiled
def add_row(target: Reals, source: Source, member: int, row: int, factor: float, stretch: Stretch) -> None:
    """Add `factor` times a member's row of `source` to `target`, on one stretch."""
    values = source.values + (source.offsets[member] + row * source.row_step)
    first, count, _ = stretch
    if source.neuron_step:
        add_scaled(target + first, values + first, factor, count)
    else:
        own, shared = target + first, rounded(factor, target) * values[0]
        for i in range(count):
            own[i] += shared


@inline
def stretch_of(loop: Loop, index: int, thread: int) -> Stretch:
    return index * loop.stretch, min(loop.stretch, loop.equations.neurons - index * loop.stretch), thread


@compiled
def over_stretches(group: Group, work: tuple[int, int]) -> None:
    """Run the task `work` on every stretch of neurons."""
    for_each(group.loop.within, work, count_blocks(group.loop.equations.neurons, group.loop.stretch))


@inline
def apply_cell(
    loop: Loop, function: int, member: int, stretch: Stretch, arrays: tuple[Reals, ...], step: int
) -> None:
    """Call one of the cell's compiled functions on a stretch.

    `kernels.elementwise` describes `arrays` and `step`. Any array will do for one that the function does not
    read.
    """
    equations, (field, state, change, vector, out, extra) = loop.equations, arrays
    constants = equations.constants + member * equations.constants_step
    call(
        function,
        (
            constants,
            stretch[0],
            stretch[1],
            equations.neurons,
            step,
            field,
            state,
            change,
            vector,
            out,
            extra,
        ),
    )


@compiled
def multiply(
    group: Group,
    product: Product,
    stretch: Stretch,
    vectors: int,
    given: Reals,
    given_step: int,
    out: Reals,
    out_step: int,
) -> None:
    """Call a `Product` on one stretch, with the thread's own scratch memory."""
    scratch = group.loop.scratch + (group.thread + stretch[2]) * group.loop.scratch_step
    call(
        product.function,
        (product, group.net, stretch[0], stretch[1], vectors, given, given_step, out, out_step, scratch),
    )


@compiled
def project(group: Group, product: Product, index: int, stretch: Stretch, vectors: int) -> None:
    """Store this stretch's partial sums of the overlaps of `sent` in `parts`, unless `product` is null."""
    loop = group.loop
    if product:
        parts = group.parts + index * loop.vectors * loop.rank_step
        multiply(
            group, product, stretch, vectors, group.sent + stretch[0], loop.row_step, parts, loop.rank_step
        )


@compiled
def sum_parts(group: Group, vector: int, out: Reals, count: int) -> None:
    """Add up one vector's partial sums over all stretches, which gives its `count` overlaps."""
    loop, neurons = group.loop, group.loop.equations.neurons
    parts = group.parts + vector * loop.rank_step
    stretches = count_blocks(neurons, loop.stretch)
    average(out, parts, count, stretches, loop.vectors * loop.rank_step, neurons)


@compiled
def mix(group: Group, vectors: int) -> None:
    """If J is kept as factors, sum the `parts` into the overlaps m, and compute the coefficients Xm."""
    loop, equations = group.loop, group.loop.equations
    if equations.rank:
        for vector in range(vectors):
            sum_parts(group, vector, group.overlaps + vector * loop.rank_step, equations.rank)
        multiply(
            group,
            equations.mixing,
            (0, equations.rank, 0),
            vectors,
            group.overlaps,
            loop.rank_step,
            group.coefficients,
            loop.rank_step,
        )


@compiled
def expand(group: Group, stretch: Stretch, vectors: int) -> None:
    """Put this stretch of J · `sent` into `fields`. For a J that is kept as factors, `mix` comes first."""
    loop = group.loop
    given, step = (group.coefficients, loop.rank_step) if loop.equations.rank else (group.sent, loop.row_step)
    multiply(
        group, loop.equations.post, stretch, vectors, given, step, group.fields + stretch[0], loop.row_step
    )
    if loop.equations.background:
        _add_background(group, stretch, vectors)


@compiled
def _add_background(group: Group, stretch: Stretch, vectors: int) -> None:
    loop, (first, count, thread) = group.loop, stretch
    product = loop.equations.background
    net = group.net * loop.equations.background_step
    step = loop.row_step
    own = group.background_fields + first
    scratch = loop.scratch + (group.thread + thread) * loop.scratch_step
    call(product.function, (product, net, first, count, vectors, group.sent, step, own, step, scratch))
    for j in range(vectors):
        add_scaled(group.fields + (j * step + first), own + j * step, 1.0, count)
