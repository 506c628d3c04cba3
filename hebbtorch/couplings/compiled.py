"""The factors or synapses of J on compiled kernels. Any call that no kernel suits goes to the plain formula."""

import os
from functools import cached_property

import torch
from torch import Tensor

from hebbtorch import _checks, _memory
from hebbtorch.couplings.factors import LowRankFactors, Nonlinearity, ReducedState, Shape
from hebbtorch.couplings.wiring import Synapses, Wiring
from hebbtorch.kernels.layout import CURVES, EXPAND, JVP, PROJECT, RESPOND
from hebbtorch.kernels.packed import Job, Packed, pack
from hebbtorch.kernels.sliced import Sliced, slice_up

_GRAM = -1  # not a job of its own
_FEWEST_NEURONS = 256  # kernels work on whole blocks of up to 128
_MOST_PAIRED = (
    256  # patterns; as bits, all their products then take four times the room that they do as floats
)
_REPAYS_A_CALL = 2**19  # multiplications, in a product that is fused with nothing
_MOST_COLUMNS = 2  # of a sparse product; torch shares each index among more
_MOST_JOBS = 8  # kept set up; the search for fixed points goes through many batch sizes


def compile_factors(plain: LowRankFactors) -> LowRankFactors:
    """`plain` on the kernels, or `plain` itself if they cannot take it."""
    factors = [plain.post] if plain.pre is plain.post else [plain.post, plain.pre]
    if plain.neurons < _FEWEST_NEURONS or not all(map(_may_pack, factors)):
        return plain
    room = _memory.fits(plain.post.shape, plain.post, copies=1 + len(factors))
    packed = pack(
        *(factor.detach().reshape(-1, plain.count, plain.neurons) for factor in factors), may_copy=room
    )
    return plain if packed is None else CompiledFactors(plain, packed)


class CompiledFactors(LowRankFactors):
    def __init__(self, plain: LowRankFactors, packed: Packed) -> None:
        super().__init__(plain.post, plain.pre, plain.mix, dual=plain.dual)
        self._plain, self._packed = plain, packed
        self._jobs: dict[tuple[int, torch.Size, int], tuple[Job, torch.Size]] = {}

    def _new_job(self, kind: int, shape: torch.Size, vectors: int = 1) -> tuple[Job, torch.Size]:
        """A job for the batch that `shape` makes with the networks, and that batch."""
        batch, nets = _checks.broadcast("state", shape, self.nets), self.nets.numel()
        owners = torch.arange(nets, device="cpu").view(*self.nets, 1).expand(*batch, vectors)
        rows = owners.flatten().argsort(stable=True).view(nets, -1)
        if kind == _GRAM and self._pairs is not None:
            return Job(self._pairs[0], PROJECT, rows), batch
        return Job(self._packed, kind, rows, vectors), batch

    @cached_property
    def _pairs(self) -> tuple[Packed, Tensor] | None:
        """The product of each two ±1 patterns, and its place among them. The Gram matrix is φ projected on those."""
        count = self.count
        small = count <= _MOST_PAIRED and _memory.fits(self.post.shape, self.post, copies=count / 16)
        if not (self._packed.signs and small and self.pre is self.post):
            return None
        first, second = torch.triu_indices(count, count, device="cpu")
        places = first.new_empty((count, count))
        places[first, second] = places[second, first] = torch.arange(len(first), device="cpu")
        return self._packed.products(first, second), places.flatten()

    def _job(self, kind: int, shape: torch.Size, vectors: int = 1) -> tuple[Job, torch.Size]:
        if (kind, shape, vectors) not in self._jobs:
            if len(self._jobs) == _MOST_JOBS:
                self._jobs.clear()
            self._jobs[kind, shape, vectors] = self._new_job(kind, shape, vectors)
        return self._jobs[kind, shape, vectors]

    def _is_brief(self, vectors: Tensor) -> bool:
        return max(self.nets.numel(), vectors.shape[:-1].numel()) * self.count * self.neurons < _REPAYS_A_CALL

    def project(self, rates: Tensor) -> Tensor:
        if self._is_brief(rates) or not _suit(rates):
            return super().project(rates)
        job, batch = self._job(PROJECT, rates.shape[:-1])
        return _unflatten(job(given=_flatten(rates, batch)), batch)

    def expand(self, coefficients: Tensor) -> Tensor:
        if self._is_brief(coefficients) or not _suit(coefficients):
            return super().expand(coefficients)
        job, batch = self._job(EXPAND, coefficients.shape[:-1])
        out = coefficients.new_empty((*batch, self.neurons))
        job(_flatten(coefficients, batch), out=out)
        return out

    def reduced_state(self, phi: Nonlinearity, cue: Tensor, offset: Tensor | None) -> ReducedState:
        if phi.shape is None or not all(_suit(part) for part in (cue, offset) if part is not None):
            return super().reduced_state(phi, cue, offset)
        return _Fused(self, phi, cue, offset, *self._new_job(RESPOND, cue.shape[:-1]))

    def gram(self, gains: Tensor | None) -> Tensor:
        if gains is None or not _suit(gains):
            return super().gram(gains)
        if self._pairs is None:
            return self.jvp(torch.eye(self.count, dtype=gains.dtype, device=gains.device), gains)
        job, batch = self._job(_GRAM, gains.shape[:-1])
        return job(given=_flatten(gains, batch)).index_select(1, self._pairs[1]).view(*batch, self.count, -1)

    def jvp(self, coefficients: Tensor, gains: Tensor) -> Tensor:
        if not (_suit(coefficients) and _suit(gains)):
            return self._plain.jvp(coefficients, gains)
        vectors = coefficients.shape[-2]
        if 4 * vectors > self.count and self._pairs is not None:
            return coefficients @ self.gram(gains)
        job, batch = self._job(
            JVP, _checks.broadcast("gains", gains.shape[:-1], coefficients.shape[:-2]), vectors
        )
        return job(_flatten(coefficients, (*batch, vectors)), _flatten(gains, batch)).view(
            *batch, vectors, -1
        )

    def cost(self, vectors: float) -> float:
        return vectors / 2 if self._packed.signs else super().cost(vectors)


class _Fused(ReducedState):
    def __init__(
        self,
        factors: LowRankFactors,
        phi: Nonlinearity,
        cue: Tensor,
        offset: Tensor | None,
        job: Job,
        batch: torch.Size,
    ) -> None:
        super().__init__(factors, phi, cue, offset)
        self._job, self._batch = job, batch
        if phi.shape is not None and phi.shape != Shape("tanh"):
            job.request.curve = CURVES.index(phi.shape.curve)
            job.hold("shape", cue.new_tensor([phi.shape[1:]]), 1, 4)
        for name, part in (("cue", cue), ("given", offset)):
            if part is not None:
                job.hold(name, _flatten(part.expand_as(cue), batch), batch.numel(), factors.neurons)

    def overlaps(self, y: Tensor) -> Tensor:
        return (
            _unflatten(self._job(_flatten(y, self._batch)), self._batch) if _suit(y) else super().overlaps(y)
        )

    def linearize(self, y: Tensor) -> tuple[Tensor, Tensor]:
        if not _suit(y):
            return super().linearize(y)
        gains = y.new_empty((*self._batch, self.factors.neurons))
        return _unflatten(self._job(_flatten(y, self._batch), out=gains), self._batch), gains


class CompiledSynapses(Synapses):
    """They are laid out on first use, since work that goes member by member never uses the whole."""

    def __init__(self, wiring: Wiring, values: Tensor, neurons: int) -> None:
        super().__init__(wiring, values)
        self.neurons = neurons

    @cached_property
    def _sliced(self) -> Sliced | None:
        starts, columns = self.wiring.starts, self.wiring.columns
        if not (_may_pack(self.values) and columns.dtype is torch.int32 and len(columns)):
            return None
        return slice_up(starts, columns, self.values.detach(), self.neurons)

    def matmul(self, x: Tensor, *, transposed: bool = False) -> Tensor:
        if transposed or x.shape[1] > _MOST_COLUMNS or not _may_pack(x) or self._sliced is None:
            return super().matmul(x, transposed=transposed)
        return (
            self._sliced(x[:, 0])[:, None]
            if x.shape[1] == 1
            else torch.stack(list(map(self._sliced, x.mT)), 1)
        )

    def like(self, wiring: Wiring, values: Tensor) -> Synapses:
        return CompiledSynapses(wiring, values, self.neurons)


def _may_pack(values: Tensor) -> bool:
    return os.environ.get("NUMBA_DISABLE_JIT", "0") in ("", "0") and _suit(values) and _has_memory(values)


def _suit(values: Tensor) -> bool:
    """Whether these are float32 on the CPU, with no derivative wanted."""
    return values.dtype is torch.float32 and values.is_cpu and not _checks.differentiated(values)


def _has_memory(values: Tensor) -> bool:
    """False under `torch.compile` and `torch.func`, whose tensors only stand for numbers."""
    if torch.compiler.is_compiling():
        return False
    try:
        values.detach().data_ptr()
    except RuntimeError:
        return False
    return True


def _flatten(values: Tensor, batch: tuple[int, ...]) -> Tensor:
    """A row for each member of the batch."""
    if len(batch) == 1 and values.shape[:-1] == batch:
        return values
    return values.expand(*batch, -1).reshape(-1, values.shape[-1])


def _unflatten(rows: Tensor, batch: tuple[int, ...]) -> Tensor:
    return rows if len(batch) == 1 else rows.view(*batch, -1)
