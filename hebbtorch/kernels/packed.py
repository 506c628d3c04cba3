"""Patterns laid out for the kernels, and the jobs that run on them. All tensors are float32 on the CPU."""

import copy

import torch
from jaxtyping import Float, Int
from torch import Tensor

from hebbtorch.kernels import cache, layout
from hebbtorch.kernels.layout import BITS, BLOCK, GROUP, LANES, ROUNDS, STRETCH, Request, count_blocks
from hebbtorch.kernels.threads import count_threads, launch


def pack(
    patterns: Float[Tensor, "net pattern neuron"], pre: Tensor | None = None, *, may_copy: bool = True
) -> "Packed | None":
    """To expand, and to project on unless `pre` is given for that.

    Patterns other than ±1 need a copy as large as they are. None if they do, and may not have it.
    """
    factors = [patterns] if pre is None else [patterns, pre]
    maybe_signs = layout.HAS_SHUFFLE and all(abs(factor[0, 0, 0].item()) == 1 for factor in factors)
    for signs in [True] * maybe_signs + [False] * may_copy:
        sides = [Packed(factor, signs=signs) for factor in factors]
        if all(side.whole for side in sides):
            sides[0].projecting = sides[-1].projecting
            return sides[0]
    return None


class Packed:
    def __init__(self, patterns: Tensor, *, signs: bool) -> None:
        self.signs, (self.nets, self.count, self.neurons) = signs, patterns.shape
        self.kernel, tiles = cache.address("signs" if signs else "floats"), count_blocks(self.neurons, BLOCK)
        if signs:
            self.expanding = patterns.new_zeros((self.nets, tiles, count_blocks(self.count, BITS), LANES))
            self.projecting = patterns.new_zeros(
                (self.nets, tiles, ROUNDS * count_blocks(self.count, LANES), LANES)
            )
        else:
            self.expanding = self.projecting = patterns.new_empty((self.nets, tiles, self.count, BLOCK))
        packing = Job(self, layout.PACK, torch.arange(self.nets, device="cpu")[:, None])
        packing.hold("given", patterns.reshape(-1, self.neurons), self.nets * self.count, self.neurons)
        packing()
        self.whole = not packing.request.refused

    def products(self, first: Tensor, second: Tensor) -> "Packed":
        """The ±1 patterns ξ[first] · ξ[second], to project on. A product is positive where the two bits agree."""
        words = self.projecting.view(torch.int32).view(self.nets, -1, count_blocks(self.count, LANES) * LANES)
        left, right = (torch.nn.functional.pad(side, (0, -len(side) % LANES)) for side in (first, second))
        pairs, agreeing = copy.copy(self), words[..., left].bitwise_xor_(words[..., right]).bitwise_not_()
        pairs.count = len(first)
        pairs.projecting = agreeing.contiguous().view(*self.projecting.shape[:2], -1, LANES)
        return pairs


class Job:
    """One of the jobs of `loops.fused`, set up once to be run many times, by one thread at a time.

    Its matrices have a row for each vector, and `rows` lists the rows of each network.
    """

    def __init__(self, packed: Packed, job: int, rows: Int[Tensor, "net vector"], sharing: int = 1) -> None:
        self.packed, self.rows, self.total = packed, rows.contiguous(), rows.numel()
        self.empty, self.held = packed.expanding.new_empty, dict[str, Tensor]()
        stretches = count_blocks(packed.expanding.shape[1], STRETCH)
        self.tasks = packed.nets * stretches * count_blocks(rows.shape[1], GROUP)
        self.parts, self.scratch = self.empty((stretches, self.total, packed.count)), self.empty((0, 0))
        self.request = Request(
            job=job,
            nets=packed.nets,
            vectors=rows.shape[1],
            count=packed.count,
            neurons=packed.neurons,
            expanding=packed.expanding.data_ptr(),
            expanding_rows=packed.expanding.shape[2],
            projecting=packed.projecting.data_ptr(),
            projecting_rows=packed.projecting.shape[2],
            rows=self.rows.data_ptr(),
            sharing=sharing,
            parts=self.parts.data_ptr(),
            scratch_step=GROUP * 2 * LANES * (packed.count + 2 * BLOCK),
        )

    def hold(self, name: str, matrix: Tensor, height: int, width: int) -> None:
        """Make the first `width` columns of `matrix` the request's input of that name."""
        if matrix.shape[0] != height or matrix.shape[1] < width:  # compiled code would read past its end
            raise ValueError(
                f"A kernel got {name} of shape {tuple(matrix.shape)}, and needs ({height}, {width})."
            )
        step, inner = matrix.stride()
        if inner != 1:
            matrix, step = matrix.contiguous(), matrix.shape[1]
        self.held[name] = matrix
        setattr(self.request, name, matrix.data_ptr())
        setattr(self.request, name + "_step", step)

    def __call__(
        self, coefficients: Tensor | None = None, given: Tensor | None = None, out: Tensor | None = None
    ) -> Tensor:
        """The overlaps. `out` is a contiguous (vectors, N). A `given` stays in force until the next."""
        request, packed = self.request, self.packed
        if coefficients is not None:
            self.hold(
                "coefficients", coefficients, self.total, packed.count + (request.job == layout.RESPOND)
            )
        if given is not None:
            self.hold("given", given, self.total // request.sharing, packed.neurons)
        overlaps = self.empty((self.total, packed.count))
        request.overlaps, request.out = overlaps.data_ptr(), 0 if out is None else out.data_ptr()
        request.threads = threads = min(count_threads(), self.tasks)
        if self.scratch.shape[0] < threads:
            self.scratch = self.empty((threads, request.scratch_step))
            request.scratch = self.scratch.data_ptr()
        launch(packed.kernel, request)
        return overlaps
