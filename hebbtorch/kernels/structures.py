"""The records through which Python hands work to the compiled code. Every field takes eight bytes.

An array is a pointer to its first entry, and is null where it is not in use. A field named `…_step` says how many
entries apart its rows are. "Reals" are in the dtype for which the code was compiled.
"""

import ctypes
import inspect
from typing import Annotated, Any, TypeAlias, TypeVar

import numpy as np
from torch import Tensor

Reals: TypeAlias = Annotated[Any, "real"]
Doubles: TypeAlias = Annotated[Any, "float64"]
Integers: TypeAlias = Annotated[Any, "int64"]
Indices: TypeAlias = Annotated[Any, "int32"]
ShortIndices: TypeAlias = Annotated[Any, "uint16"]
Words: TypeAlias = Annotated[Any, "uint32"]
LongWords: TypeAlias = Annotated[Any, "uint64"]
Flags: TypeAlias = Annotated[Any, "uint8"]
Function: TypeAlias = int  # its address

_NUMBERS = (int, float, np.number)


class Structure(ctypes.Structure):
    """A field that points takes a tensor, an array or another structure, and keeps that alive."""

    def __setattr__(self, name: str, value: Any) -> None:
        if not isinstance(value, _NUMBERS):
            self.__dict__["_" + name] = value
            value = _address(value)
        super().__setattr__(name, value)

    def held(self, name: str) -> Any:
        return self.__dict__.get("_" + name)

    def keep(self, *others: Any) -> None:
        """Keep alive what its arrays point to."""
        self.__dict__["kept"] = others


def _address(value: Any) -> int:
    if isinstance(value, Tensor):
        return value.data_ptr()
    if isinstance(value, np.ndarray):
        return value.ctypes.data
    return 0 if value is None else ctypes.addressof(value)


S = TypeVar("S", bound=type[Structure])


def structure(kind: S) -> S:
    """Lay out the annotated fields, after those of the base class."""
    fields = inspect.get_annotations(kind).items()
    kind._fields_ = [(name, ctypes.c_double if each is float else ctypes.c_int64) for name, each in fields]
    return kind


@structure
class Threads(Structure):
    parallel: Function  # with the arguments of GOMP_parallel
    count: int


# Matrices


@structure
class Product(Structure):
    """A batch of matrices, with the function that multiplies by them. Its arguments are:

    (product, net, first, count, vectors, given, given_step, out, out_step, scratch)

    It works on `count` neurons from `first`, for so many `vectors`. Either `out` has those neurons and `given` is whole, or
    `given` has them, with zeros up to a whole block, and `out` gets their share of the sums. It may write whole blocks.
    """

    function: Function


@structure
class Tiles(Product):
    """(net, block of neurons, row, neuron in the block)"""

    tiles: Reals
    net_step: int
    rows: int


@structure
class Signs(Product):
    """(net, register of results, word, lane), where a word has a bit for each of 32 terms of its result."""

    words: Words
    net_step: int
    register_step: int
    rows: int


@structure
class SignPacking(Structure):
    threads: Threads
    values: Reals
    nets: int
    neurons: int
    expanding: Signs
    projecting: Signs
    refused: int  # set if an entry is not ±1


@structure
class CompressedRows(Product):
    starts: Indices
    columns: Indices
    values: Reals
    net_step: int  # in rows; the networks are blocks on the diagonal


@structure
class Slices(CompressedRows):
    """The same rows in the layout of `sliced`. The tables have an entry for each task, band and row."""

    threads: Threads
    tasks: int
    bands: int
    width: int
    firsts: Indices
    lengths: Indices
    order: Indices
    places: Indices  # where each slice starts
    sources: ShortIndices
    weights: Reals


@structure
class Products(Structure):
    """One product on its own, for the plain path: expand, then multiply by `given`, then project. Each part is optional."""

    threads: Threads
    expanding: Product
    projecting: Product
    stretch: int
    nets: int
    vectors: int  # of each network
    sharing: int  # so many vectors in a row have the same row of `given`
    neurons: int
    rank: int
    coefficients: Reals
    coefficients_step: int
    given: Reals
    out: Reals
    parts: Reals
    parts_step: int
    scratch: Reals
    scratch_step: int


@structure
class Draws(Structure):
    threads: Threads
    streams: LongWords  # for each member: the high and low halves of the state, and of the increment
    members: int
    rows: int
    width: int
    out: Reals  # (row, member, width)


# The time loop


@structure
class Source(Structure):
    """Values for each member's neurons, which may share them, and may have a row for each time."""

    values: Reals
    offsets: Integers
    row_step: int
    neuron_step: int  # 1, or 0 if all neurons have the same value


@structure
class Equations(Structure):
    """A cell and J. For the backward pass, J is transposed."""

    neurons: int
    variables: int
    output: Function
    rate: Function
    derivative: Function
    send: Function
    receive: Function
    constants: Integers  # the addresses, for each member
    constants_step: int
    rank: int  # 0 if J is not kept as factors, and `post` is then all of it
    pre: Product
    mixing: Product
    post: Product
    background: Product  # a part of J beside its factors
    background_step: int  # 1, or 0 if all networks share it


@structure
class PatternCoordinates(Structure):
    cue: Source
    floor: float
    lengths: Reals  # (member, coordinate)


@structure
class Tangents(Structure):
    """They follow the state's own coordinates. A `block` means that they are in the coupling's coordinates."""

    count: int
    width: int
    block: Reals  # (member, variable, variable)
    sent: Flags  # by variable
    driven: Flags
    orthonormalize: Function
    rounding: float  # a vector has lost rank if what is new in it is below this share of it
    least: float  # or below this
    logs: Doubles  # (record, member, vector)
    kept_rank: Flags  # (record, member)


@structure
class Input(Structure):
    rows: Source
    breaks: Doubles
    count: int  # of the breaks; a constant has none
    is_linear: int


@structure
class Records(Structure):
    """Each array is (record, member, …)."""

    measure: Function
    count: int
    alive: Flags
    coordinates: Reals
    variance: Reals
    patterns: int
    basis: Product
    overlaps: Reals
    seen: Product
    correlations: Reals  # not yet divided by the patterns' own lengths
    populations: int
    population_edges: Integers  # where each starts, and where the last ends
    population_rates: Reals


@structure
class Method(Structure):
    stages: int
    rows: Doubles  # (stage, stage): the weights that lead to the next stage, and at last to the result
    nodes: Doubles


@structure
class Steps(Structure):
    """Fixed steps. A place is −1 for a step that has none."""

    count: int
    times: Doubles
    lengths: Doubles
    pieces: Integers
    record_places: Integers
    check_places: Integers
    noise_places: Integers
    noise_weights: Doubles
    noise: Reals  # (place, member, noisy variable, neuron)
    noisy: Integers  # those variables
    noisy_count: int
    levels: Source  # with a row for each of them
    checks: Reals  # (place, 3, member)
    checks_before: int


@structure
class Tape(Structure):
    """Each array is (evaluation, member, …). The run writes the first three, and the backward pass the next three."""

    states: Reals
    fields: Reals
    overlaps: Reals
    outputs: Reals
    field_gradients: Reals
    gradient_overlaps: Reals
    record_gradients: Reals  # (record, member, coordinate)


@structure
class Control(Structure):
    """Adaptive steps: first what `solvers.step_control` has worked out, and then the state of the stepper."""

    weights: Doubles  # (3, derivative)
    between: Doubles  # (derivative, power)
    relative: float
    least: Doubles  # by member
    most: float
    short_step: float
    short_atol: float
    shortest: float
    faintest: float
    tiny: float
    first_step: float
    max_step: float
    max_tries: int
    stretch: float  # the time within which those count, or infinity
    check_every: int
    end: float
    times: Doubles  # of the records
    errors: Doubles  # by member
    sizes: Doubles  # (member, 3)
    variable_weights: Doubles  # (member, variable)
    budget: int  # tries until it returns
    saved: int
    due: int  # the records up to here are being saved
    is_stuck: int
    t: float
    h: float
    tried: float
    piece: int
    has_derivative: int
    last_start: float
    last_h: float  # 0 unless the terms are those of an accepted step
    last_error: float
    since: float
    tries: int
    steps: int
    rejected: int
    evaluations: int


# A member's slots hold the step's start, its derivatives, and then these.
STATE, MOST_TERMS = 0, 8


@structure
class Loop(Structure):
    """Threads share out either the groups of members, or the stretches of neurons within a group."""

    across: Threads
    within: Threads
    evaluate: Function
    evaluate_tangents: Function  # if they are in the coupling's coordinates
    carried: int  # how many there are, if they are in the state's
    equations: Equations
    pattern_coordinates: PatternCoordinates
    tangents: Tangents
    input: Input
    method: Method
    records: Records
    steps: Steps
    control: Control
    tape: Tape

    members: int
    width: int  # of the state's own coordinates
    bound: float  # the size at which a member has diverged
    alive: Flags
    groups: Integers  # (group, 3): the network, and where and how many its members are in `order`
    group_count: int
    order: Integers
    stretch: int

    slots: Reals  # (member, slot, coordinate)
    slot_step: int
    member_step: int
    point: int  # the slot of a stage's state
    spare: int
    kept: int  # the slot of the centre of the motion, or under adaptive steps that of the last record

    # What one group works in. Threads across groups each have their own.
    workspace: Reals
    workspace_step: int
    vectors: int  # the most that a group has in one product
    row_step: int  # for N numbers
    rank_step: int  # for P numbers
    scratch: Reals  # for each thread's products
    scratch_step: int


@structure
class Group(Structure):
    """Members with one network, which go through each product together. It lives in the compiled code alone."""

    loop: Loop
    net: int
    members: Integers
    size: int
    thread: int

    sent: Reals  # (vector, neuron)
    fields: Reals
    background_fields: Reals
    overlaps: Reals  # (vector, pattern)
    coefficients: Reals
    parts: Reals  # (stretch, vector, pattern)

    # The arguments of the work that is being shared out.
    source: int
    target: int
    piece: int
    share: float
    member: int
    own_field: Reals
    evaluation: int
    terms: int
    term_offsets: Integers
    term_weights: Reals


@structure
class Region(Structure):
    """Tasks that threads share out. It lives in the compiled code alone."""

    task: Function
    owner: int
    count: int
    shares: int
    taken: int
