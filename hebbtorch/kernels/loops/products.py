"""A single product outside the time loop, for the plain path.

A task is one stretch of one network's neurons, for a few of its vectors.
"""

from hebbtorch.kernels.layout import GROUP
from hebbtorch.kernels.loops.memory import call, clear, copy, count_blocks
from hebbtorch.kernels.loops.options import compiled, inline
from hebbtorch.kernels.loops.sharing import for_each, task
from hebbtorch.kernels.structures import Products, Reals


def multiply(job: Products) -> None:
    stretches = count_blocks(job.neurons, job.stretch)
    rows = job.nets * job.vectors
    for_each(
        job.threads, task(_multiply_stretch, job), job.nets * stretches * count_blocks(job.vectors, GROUP)
    )
    if job.projecting:
        for row in range(rows):
            parts = job.parts + row * job.parts_step
            average(job.out + row * job.rank, parts, job.rank, stretches, rows * job.parts_step, job.neurons)


@compiled
def _multiply_stretch(job: Products, index: int, thread: int) -> None:
    neurons = job.neurons
    step = job.stretch
    groups = count_blocks(job.vectors, GROUP)
    net, stretch = divmod(index // groups, count_blocks(neurons, step))
    first, top = stretch * step, net * job.vectors + index % groups * GROUP
    count = min(step, neurons - first)
    vectors = min(GROUP, (net + 1) * job.vectors - top)
    values = job.scratch + thread * job.scratch_step
    scratch = values + GROUP * step
    if job.expanding:
        given = job.coefficients + top * job.coefficients_step
        call(
            job.expanding.function,
            (job.expanding, net, first, count, vectors, given, job.coefficients_step, values, step, scratch),
        )
    for j in range(vectors):
        own = values + j * step
        factors = job.given + ((top + j) // job.sharing * neurons + first)
        if not job.projecting:
            copy(job.out + ((top + j) * neurons + first), own, count)
        elif not job.expanding:
            copy(own, factors, count)
        else:
            for i in range(count):
                own[i] *= factors[i]
        clear(own + count, step - count)
    if job.projecting:
        parts = job.parts + (stretch * job.nets * job.vectors + top) * job.parts_step
        call(
            job.projecting.function,
            (job.projecting, net, first, count, vectors, values, step, parts, job.parts_step, scratch),
        )


@inline
def average(out: Reals, parts: Reals, count: int, stretches: int, stretch_step: int, neurons: int) -> None:
    """Sum the stretches' partial sums and divide by N. It sums in float64, since there may be thousands."""
    scale = 1 / neurons
    for i in range(count):
        total = 0.0
        for stretch in range(stretches):
            total += parts[stretch * stretch_step + i]
        out[i] = total * scale
