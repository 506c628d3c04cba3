"""What is kept at a saved time. It stands in for the measures of `dynamics.recorder`."""

import math

from hebbtorch.kernels.loops.groups import slot
from hebbtorch.kernels.loops.memory import add_scaled, copy
from hebbtorch.kernels.loops.network import (
    apply_cell,
    over_stretches,
    project,
    rates_from_patterns,
    stretch_of,
    sum_parts,
    take_coefficients,
)
from hebbtorch.kernels.loops.options import compiled, reordered
from hebbtorch.kernels.loops.sharing import task
from hebbtorch.kernels.structures import Group, Reals


def measure(group: Group, place: int, which: int, derivative: int) -> None:
    """The records of the slot `which`. In pattern coordinates, the slot of its `derivative` gives the overlaps away."""
    loop, records = group.loop, group.loop.records
    in_patterns, neurons, patterns = bool(loop.pattern_coordinates), loop.equations.neurons, records.patterns
    wants_currents = in_patterns and bool(records.variance)
    needs_neurons = wants_currents or bool(records.correlations) or bool(records.population_rates)
    is_given_away = in_patterns and derivative >= 0 and not needs_neurons
    if not is_given_away and (needs_neurons or bool(records.overlaps)):
        group.source = which
        if in_patterns:
            take_coefficients(group)
        over_stretches(group, task(_take_rates, group))
    for j in range(group.size):
        member = group.members[j]
        record, values = place * loop.members + member, slot(loop, member, which)
        if records.coordinates:
            copy(records.coordinates + record * loop.width, values, loop.width)
        if records.overlaps and is_given_away:
            copy(records.overlaps + record * patterns, values + (patterns + 1), patterns)
            add_scaled(
                records.overlaps + record * patterns,
                slot(loop, member, derivative) + (patterns + 1),
                1.0,
                patterns,
            )
        elif records.overlaps:
            sum_parts(group, j, records.overlaps + record * patterns, patterns)
        if records.variance:
            records.variance[record] = _variance(
                group.fields + j * loop.row_step if in_patterns else values, neurons
            )
        for k in range(records.populations if records.population_rates else 0):
            first, last = records.population_edges[k], records.population_edges[k + 1]
            rates = group.sent + (j * loop.row_step + first)
            records.population_rates[record * records.populations + k] = (
                rates[0] + _moments(rates, last - first)[0]
            )
        if records.correlations:
            _standardize(group.sent + j * loop.row_step, neurons)
    if records.correlations:
        over_stretches(group, task(_correlate, group))
        for j in range(group.size):
            sum_parts(
                group,
                j,
                records.correlations + (place * loop.members + group.members[j]) * patterns,
                patterns,
            )


@compiled
def _take_rates(group: Group, index: int, thread: int) -> None:
    loop, stretch = group.loop, stretch_of(group.loop, index, thread)
    if loop.pattern_coordinates:
        rates_from_patterns(group, stretch)
    else:
        for j in range(group.size):
            state, rates = slot(loop, group.members[j], group.source), group.sent + j * loop.row_step
            apply_cell(
                loop,
                loop.equations.rate,
                group.members[j],
                stretch,
                (state, state, state, state, rates, rates),
                0,
            )
    project(group, loop.records.basis, index, stretch, group.size)


@compiled
def _correlate(group: Group, index: int, thread: int) -> None:
    project(group, group.loop.records.seen, index, stretch_of(group.loop, index, thread), group.size)


@reordered
def _moments(values: Reals, count: int) -> tuple[float, float]:
    """The mean and the mean square of the values less the first of them, so that a constant leaves no rounding."""
    first, total, squares = values[0], 0.0, 0.0
    for i in range(count):
        apart = (values[i] - first) + 0.0
        total, squares = total + apart, squares + apart * apart
    return total / count, squares / count


@compiled
def _variance(values: Reals, count: int) -> float:
    mean, square = _moments(values, count)
    return max(square - mean * mean, 0.0)


@compiled
def _standardize(values: Reals, count: int) -> None:
    """To a mean of 0 and a variance of 1, or to zeros if all are the same."""
    mean, square = _moments(values, count)
    first, scale = values[0], 1 / math.sqrt(square - mean * mean) if square > mean * mean else 0.0
    for i in range(count):
        values[i] = ((values[i] - first) - mean) * scale
