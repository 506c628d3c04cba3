"""Tangent vectors: their derivative in the coupling's own coordinates, and their QR step."""

import math

from hebbtorch.kernels.loops.groups import slot
from hebbtorch.kernels.loops.memory import add_scaled, clear, copy, dot, rounded
from hebbtorch.kernels.loops.network import apply_cell, expand, mix, multiply, over_stretches, stretch_of
from hebbtorch.kernels.loops.options import compiled, inline
from hebbtorch.kernels.loops.sharing import task
from hebbtorch.kernels.structures import STATE, Equations, Group, Reals


def reduced(group: Group) -> None:
    """It stands in for `ReducedJacobian.matvec`, after the members' own derivative has left their fields in the workspace.

    One member's vectors go through each product together, with a row for each vector and variable.
    """
    loop, tangents, equations = group.loop, group.loop.tangents, group.loop.equations
    own_fields, variables = group.fields, equations.variables
    rows, length = tangents.count * variables, tangents.width // variables
    group.fields = own_fields + group.size * loop.row_step
    for j in range(group.size):
        group.member, group.own_field = group.members[j], own_fields + j * loop.row_step
        vectors, out = (
            slot(loop, group.member, group.source) + loop.width,
            slot(loop, group.member, group.target) + loop.width,
        )
        over_stretches(group, task(_send_gains, group))
        mix(group, rows)
        found, step = group.coefficients, loop.rank_step
        if not _are_coefficients(equations):
            over_stretches(group, task(_multiply, group))
            found, step = group.fields, loop.row_step
        block = tangents.block + group.member * variables * variables
        for row in range(rows):
            variable = row % variables
            if tangents.driven[variable]:
                copy(out + row * length, found + row * step, length)
            else:
                clear(out + row * length, length)
            for other in range(variables):
                factor = block[variable * variables + other] + 0.0
                if factor:
                    add_scaled(
                        out + row * length, vectors + (row - variable + other) * length, factor, length
                    )
    group.fields = own_fields


@inline
def _are_coefficients(equations: Equations) -> bool:
    """Whether the coupling's coordinates are coefficients on the patterns, and not the neurons."""
    return equations.rank > 0 and not equations.background


@compiled
def _send_gains(group: Group, index: int, thread: int) -> None:
    """Each vector's variables as neurons, into `fields`; B C times them, into `sent`; and their overlaps."""
    loop, tangents, equations = group.loop, group.loop.tangents, group.loop.equations
    stretch, variables, step = stretch_of(loop, index, thread), equations.variables, loop.row_step
    state, first, length = slot(loop, group.member, group.source), stretch[0], tangents.width // variables
    for variable in range(variables):
        given, spread = state + (loop.width + variable * length), group.fields + (variable * step + first)
        if tangents.sent[variable] and _are_coefficients(equations):
            multiply(
                group,
                equations.post,
                stretch,
                tangents.count,
                given,
                tangents.width,
                spread,
                variables * step,
            )
        elif tangents.sent[variable]:
            for k in range(tangents.count):
                copy(spread + k * variables * step, given + (k * tangents.width + first), stretch[1])
    state = group.own_field if loop.pattern_coordinates else state
    for k in range(tangents.count):
        vector, out = group.fields + k * variables * step, group.sent + k * variables * step
        apply_cell(
            loop,
            equations.send,
            group.member,
            stretch,
            (group.own_field, state, state, vector, out, out),
            step,
        )
    if equations.rank:
        for variable in range(variables):
            parts = group.parts + (index * loop.vectors + variable) * loop.rank_step
            if tangents.driven[variable]:
                given = group.sent + (variable * step + first)
                multiply(
                    group,
                    equations.pre,
                    stretch,
                    tangents.count,
                    given,
                    variables * step,
                    parts,
                    variables * loop.rank_step,
                )


@compiled
def _multiply(group: Group, index: int, thread: int) -> None:
    loop = group.loop
    expand(group, stretch_of(loop, index, thread), loop.tangents.count * loop.equations.variables)


def orthonormalize(group: Group, place: int) -> None:
    """By Householder's reflections, as LAPACK does, which give orthonormal vectors even where the rank is lost."""
    loop, tangents = group.loop, group.loop.tangents
    count, width = tangents.count, tangents.width
    for j in range(group.size):
        member = group.members[j]
        vectors, mirrors = slot(loop, member, STATE) + loop.width, slot(loop, member, loop.spare) + loop.width
        record, has_rank = place * loop.members + member, True
        for k in range(count):
            vector, mirror = vectors + k * width, mirrors + k * (width + 1)
            for earlier in range(k):
                _reflect(vector + earlier, mirrors + earlier * (width + 1), width - earlier)
            growth = math.sqrt(dot(vector + k, vector + k, width - k))
            largest = growth
            for i in range(k):
                largest = max(largest, abs(vector[i]))
            has_rank = has_rank and growth > max(tangents.rounding * largest, tangents.least)
            tangents.logs[record * count + k] = math.log(growth)
            _make_mirror(mirror, vector + k, growth, width - k)
        tangents.kept_rank[record] = has_rank
        for k in range(count):
            vector = vectors + k * width
            clear(vector, width)
            vector[k] = 1
            for earlier in range(k, -1, -1):
                _reflect(vector + earlier, mirrors + earlier * (width + 1), width - earlier)


@inline
def _make_mirror(mirror: Reals, vector: Reals, length: float, count: int) -> None:
    """The unit normal of the mirror that turns `vector` along the first axis, or zero if it has no length."""
    clear(mirror, count)
    if length:
        lead = abs(vector[0]) / length
        scale = 1 / math.sqrt(2 * (1 + lead))
        for i in range(count):
            mirror[i] = vector[i] / length * scale
        mirror[0] = rounded(math.copysign((1 + lead) * scale, vector[0]), mirror)


@compiled
def _reflect(vector: Reals, mirror: Reals, count: int) -> None:
    add_scaled(vector, mirror, -2 * dot(vector, mirror, count), count)
