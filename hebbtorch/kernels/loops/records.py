"""Measure the records at a saved time. This is the compiled counterpart of `dynamics.recorder`."""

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
    """Fill in record number `place` from the state in the slot `which`.

    `derivative` is the slot of that state's derivative, or −1. In pattern coordinates it gives the overlaps
    without a product.
    """
    loop, records = group.loop, group.loop.records
    in_patterns = bool(loop.pattern_coordinates)
    neurons = loop.equations.neurons
    patterns = records.patterns
    wants_currents = in_patterns and bool(records.variance)
    needs_neurons = wants_currents or bool(records.correlations) or bool(records.population_rates)
    from_derivative = in_patterns and derivative >= 0 and not needs_neurons
    if not from_derivative and (needs_neurons or bool(records.overlaps)):
        group.source = which
        if in_patterns:
            take_coefficients(group)
        over_stretches(group, task(_take_rates, group))
    for j in range(group.size):
        member = group.members[j]
        record = place * loop.members + member
        values = slot(loop, member, which)
        if records.coordinates:
            copy(records.coordinates + record * loop.width, values, loop.width)
        if records.overlaps and from_derivative:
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
            first = records.population_edges[k]
            last = records.population_edges[k + 1]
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
    """Put one stretch's rates into `sent`, and project them for the overlaps."""
    loop, stretch = group.loop, stretch_of(group.loop, index, thread)
    if loop.pattern_coordinates:
        rates_from_patterns(group, stretch)
    else:
        for j in range(group.size):
            state = slot(loop, group.members[j], group.source)
            rates = group.sent + j * loop.row_step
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
    """The mean and the mean square of the values minus the first, so that equal values give exactly 0."""
    first, total, squares = values[0], 0.0, 0.0
    for i in range(count):
        deviation = (values[i] - first) + 0.0
        total, squares = total + deviation, squares + deviation * deviation
    return total / count, squares / count


@compiled
def _variance(values: Reals, count: int) -> float:
    mean, square = _moments(values, count)
    return max(square - mean * mean, 0.0)


@compiled
def _standardize(values: Reals, count: int) -> None:
    """Scale the values in place to a mean of 0 and a variance of 1, or to zeros if all are the same."""
    mean, square = _moments(values, count)
    first = values[0]
    scale = 1 / math.sqrt(square - mean * mean) if square > mean * mean else 0.0
    for i in range(count):
        values[i] = ((values[i] - first) - mean) * scale
