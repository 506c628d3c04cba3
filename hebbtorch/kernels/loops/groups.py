"""Operations on a group of members: finding their slots, summing those, and measuring their sizes."""

import math

from hebbtorch.kernels.layout import PARTS
from hebbtorch.kernels.loops.blocks import add_multiple, lanes, load, store, zeros
from hebbtorch.kernels.loops.memory import count_blocks, dot, local_array, maker
from hebbtorch.kernels.loops.options import compiled, inline
from hebbtorch.kernels.loops.sharing import for_each, task
from hebbtorch.kernels.structures import MAX_TERMS, STATE, Doubles, Group, Loop, Reals

_PIECE = 8192  # coordinates in one task of a sum
new_group = maker(Group)


@compiled
def enter(group: Group, loop: Loop, index: int, thread: int) -> None:
    """Fill in the blank `group` as group number `index`, with its arrays in the workspace of `thread`."""
    entry = loop.groups + 3 * index
    rows = loop.vectors * loop.row_step
    short_rows = loop.vectors * loop.rank_step
    group.loop = loop
    group.net = entry[0]
    group.members = loop.order + entry[1]
    group.size = entry[2]
    group.thread = thread
    group.sent = loop.workspace + thread * loop.workspace_step
    group.fields = group.sent + rows
    group.background_fields = group.fields + rows
    group.overlaps = group.background_fields + (rows if loop.equations.background else 0)
    group.coefficients = group.overlaps + short_rows
    group.parts = group.coefficients + short_rows


@inline
def slot(loop: Loop, member: int, which: int) -> Reals:
    """The address of one of a member's slots."""
    return loop.slots + (member * loop.member_step + which * loop.slot_step)


@compiled
def combine(group: Group, target: int, own: float, h: float, weights: Doubles, count: int) -> None:
    """Set the slot `target` to own · state + h Σ weight · derivative, over the first `count` derivatives."""
    loop = group.loop
    offsets = local_array(loop.order, MAX_TERMS)
    factors = local_array(loop.slots, MAX_TERMS)
    terms = 0
    for term in range(count + 1):
        factor = h * weights[term - 1] if term else own
        if factor:
            offsets[terms] = (STATE + term) * loop.slot_step
            factors[terms] = factor
            terms += 1
    group.target, group.terms, group.term_offsets, group.term_weights = target, terms, offsets, factors
    for_each(loop.within, task(_combine_piece, group), count_blocks(loop.slot_step, _PIECE))


@compiled
def _combine_piece(group: Group, index: int, thread: int) -> None:
    loop, terms, offsets, factors = group.loop, group.terms, group.term_offsets, group.term_weights
    for j in range(group.size):
        slots = slot(loop, group.members[j], 0)
        out = slot(loop, group.members[j], group.target)
        for at in range(index * _PIECE, min((index + 1) * _PIECE, loop.slot_step), PARTS * lanes(out)):
            total = zeros(out)
            for term in range(terms):
                total = add_multiple(total, factors[term], load(slots + (offsets[term] + at)))
            store(out + at, total)


@compiled
def size(loop: Loop, member: int, which: int) -> float:
    """The root mean square of the state that a slot describes, as in `System.size`."""
    values, width = slot(loop, member, which), loop.width
    if not loop.pattern_coordinates:
        return math.sqrt(dot(values, values, width) / width)
    lengths, total = loop.pattern_coordinates.lengths + member * width, 0.0
    for i in range(width):
        part = (values[i] + 0.0) * lengths[i]
        total += part * part
    return math.sqrt(total)


@inline
def retire_if_diverged(loop: Loop, member: int, which: int) -> None:
    """Mark a member as diverged if it is too large or NaN. It is still computed, which harms no other."""
    if not size(loop, member, which) < loop.bound:
        loop.alive[member] = 0
