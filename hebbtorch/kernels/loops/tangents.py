"""Tangent vectors: their derivative in the coupling's own coordinates, and their QR step."""

import math

from hebbtorch.kernels.loops.groups import slot
from hebbtorch.kernels.loops.memory import add_scaled, clear, copy, dot, rounded
from hebbtorch.kernels.loops.network import apply_cell, expand, mix, multiply, over_stretches, stretch_of
from hebbtorch.kernels.loops.options import compiled, inline
from hebbtorch.kernels.loops.sharing import task
from hebbtorch.kernels.structures import STATE, Equations, Group, Reals


def reduced(group: Group) -> None:
    """Compute the derivative of tangent vectors in the coupling's coordinates.

    This is the counterpart of `ReducedJacobian.matvec`. The members' own derivative must come first, since it
    leaves their fields in the workspace. One member's vectors go through each product together, with a row
    for each vector and variable.
    """
    loop, tangents, equations = group.loop, group.loop.tangents, group.loop.equations
    own_fields, variables = group.fields, equations.variables
    rows, length = tangents.count * variables, tangents.width // variables
    group.fields = own_fields + group.size * loop.row_step
    for j in range(group.size):
        group.member = group.members[j]
        group.own_field = own_fields + j * loop.row_step
        vectors = slot(loop, group.member, group.source) + loop.width
        out = slot(loop, group.member, group.target) + loop.width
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
    """On one stretch, expand each vector into `fields`, put B C times it into `sent`, and project that."""
    loop, tangents, equations = group.loop, group.loop.tangents, group.loop.equations
    stretch = stretch_of(loop, index, thread)
    variables = equations.variables
    step = loop.row_step
    state = slot(loop, group.member, group.source)
    first = stretch[0]
    length = tangents.width // variables
    for variable in range(variables):
        given = state + (loop.width + variable * length)
        spread = group.fields + (variable * step + first)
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
        vector = group.fields + k * variables * step
        out = group.sent + k * variables * step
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
    """Replace the tangent vectors by the Q of their QR decomposition, and record log |diag R|.

    It uses Householder reflections, as LAPACK does, which give orthonormal vectors even if the rank is lost.
    """
    loop, tangents = group.loop, group.loop.tangents
    count, width = tangents.count, tangents.width
    for j in range(group.size):
        member = group.members[j]
        vectors = slot(loop, member, STATE) + loop.width
        reflectors = slot(loop, member, loop.spare) + loop.width
        record, has_rank = place * loop.members + member, True
        for k in range(count):
            vector, reflector = vectors + k * width, reflectors + k * (width + 1)
            for earlier in range(k):
                _reflect(vector + earlier, reflectors + earlier * (width + 1), width - earlier)
            growth = math.sqrt(dot(vector + k, vector + k, width - k))
            largest = growth
            for i in range(k):
                largest = max(largest, abs(vector[i]))
            has_rank = has_rank and growth > max(tangents.rounding * largest, tangents.least)
            tangents.logs[record * count + k] = math.log(growth)
            _make_reflector(reflector, vector + k, growth, width - k)
        tangents.kept_rank[record] = has_rank
        for k in range(count):
            vector = vectors + k * width
            clear(vector, width)
            vector[k] = 1
            for earlier in range(k, -1, -1):
                _reflect(vector + earlier, reflectors + earlier * (width + 1), width - earlier)


@inline
def _make_reflector(reflector: Reals, vector: Reals, length: float, count: int) -> None:
    """Store the unit Householder vector that reflects `vector` onto the first axis, or zeros for length 0."""
    clear(reflector, count)
    if length:
        lead = abs(vector[0]) / length
        scale = 1 / math.sqrt(2 * (1 + lead))
        for i in range(count):
            reflector[i] = vector[i] / length * scale
        reflector[0] = rounded(math.copysign((1 + lead) * scale, vector[0]), reflector)


@compiled
def _reflect(vector: Reals, reflector: Reals, count: int) -> None:
    add_scaled(vector, reflector, -2 * dot(vector, reflector, count), count)
