"""The C structures through which Python hands work to the compiled code. Every field takes eight bytes.

An array is a pointer to its first entry, and is null if it is not in use. A field named `…_step` is a stride:
it says how many entries apart the array's rows are. "Reals" have the dtype for which the code was compiled.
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
    """A C structure whose pointer fields take a tensor, an array or another structure, and keep it alive."""

    def __setattr__(self, name: str, value: Any) -> None:
        if not isinstance(value, _NUMBERS):
            self.__dict__["_" + name] = value
            value = _address(value)
        super().__setattr__(name, value)

    def held(self, name: str) -> Any:
        """Return the Python object that the pointer field `name` was set to, or None."""
        return self.__dict__.get("_" + name)

    def keep(self, *others: Any) -> None:
        """Keep further objects alive, such as those whose addresses are stored in one of the arrays."""
        self.__dict__["kept"] = others


def _address(value: Any) -> int:
    if isinstance(value, Tensor):
        return value.data_ptr()
    if isinstance(value, np.ndarray):
        return value.ctypes.data
    return 0 if value is None else ctypes.addressof(value)


S = TypeVar("S", bound=type[Structure])


def structure(kind: S) -> S:
    """Decorate a `Structure` to lay out its annotated fields, after those of its base class."""
    fields = inspect.get_annotations(kind).items()
    kind._fields_ = [(name, ctypes.c_double if each is float else ctypes.c_int64) for name, each in fields]
    return kind


@structure
class Threads(Structure):
    """A team of `count` threads, and the function that starts them."""

    parallel: Function  # with the arguments of GOMP_parallel
    count: int


# Matrices


@structure
class Product(Structure):
    """A batch of matrices, with the function that multiplies by them. That function's arguments are

        (product, net, first, count, vectors, given, given_step, out, out_step, scratch)

    It handles `vectors` vectors on the `count` neurons from `first`. In an expansion, `given` holds whole
    vectors and `out` gets those neurons. In a projection, `given` holds those neurons, padded with zeros to a
    whole block, and `out` gets their part of the sums. The function may write whole blocks.
    """

    function: Function


@structure
class Tiles(Product):
    """Matrices of floats, with the axes (net, block of neurons, row, neuron in the block)."""

    tiles: Reals
    net_step: int
    rows: int


@structure
class Signs(Product):
    """Matrices of ±1 as bits, with the axes (net, register of results, word, lane).

    Each lane belongs to one result, and each word holds the signs of 32 terms of that result's sum.
    """

    words: Words
    net_step: int
    register_step: int
    rows: int


@structure
class SignPacking(Structure):
    """The arguments of `signs.pack`, which turns `values` into bits in both layouts."""

    threads: Threads
    values: Reals
    nets: int
    neurons: int
    expanding: Signs
    projecting: Signs
    refused: int  # set if an entry is not ±1


@structure
class CompressedRows(Product):
    """Sparse matrices in compressed sparse row (CSR) form."""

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
    """The arguments of `products.multiply`: expand, multiply by `given`, and project. Each part is optional."""

    threads: Threads
    expanding: Product
    projecting: Product
    stretch: int
    nets: int
    vectors: int  # of each network
    sharing: int  # how many consecutive vectors share one row of `given`
    neurons: int
    rank: int
    coefficients: Reals
    coefficients_step: int
    given: Reals
    out: Reals
    parts: Reals  # each stretch's partial sums of the projection
    parts_step: int
    scratch: Reals
    scratch_step: int


@structure
class Draws(Structure):
    """The arguments of `normals.draw`."""

    threads: Threads
    streams: LongWords  # for each member: the high and low halves of the state, and of the increment
    members: int
    rows: int
    width: int
    out: Reals  # (row, member, width)


# The time loop


@structure
class Source(Structure):
    """A broadcast array of shape (row, member, neuron). `offsets` says where each member's values start."""

    values: Reals
    offsets: Integers
    row_step: int
    neuron_step: int  # 1, or 0 if all neurons have the same value


@structure
class Equations(Structure):
    """The cell's compiled functions and the products with J. For the backward pass, J is transposed.

    `send` computes what a tangent or adjoint vector feeds into J, and `receive` that vector's derivative from
    what J returns. `TracedCell` defines both.
    """

    neurons: int
    variables: int
    output: Function
    rate: Function
    derivative: Function
    send: Function
    receive: Function
    constants: Integers  # (member, constant): the address of each of the cell's constants
    constants_step: int
    rank: int  # 0 if J is not kept as factors, and `post` is then all of it
    pre: Product
    mixing: Product
    post: Product
    background: Product  # a part of J beside its factors
    background_step: int  # 1, or 0 if all networks share it


@structure
class PatternCoordinates(Structure):
    """The constants of a run in the coordinates of `dynamics.pattern_system.PatternSystem`."""

    cue: Source
    floor: float
    lengths: Reals  # (member, coordinate)


@structure
class Tangents(Structure):
    """Tangent vectors, which are stored after the state's own coordinates in each slot.

    If `block` is set, they are in the coupling's coordinates, and it holds the cell's own Jacobian A.
    """

    count: int
    width: int
    block: Reals  # (member, variable, variable)
    sent: Flags  # whether each variable affects the cell's output
    driven: Flags  # whether the field acts on each variable
    orthonormalize: Function
    rounding: float  # the vectors have lost rank if the new part of one is below this fraction of it
    least: float  # or below this length
    logs: Doubles  # (record, member, vector)
    kept_rank: Flags  # (record, member)


@structure
class Input(Structure):
    """A constant or sampled input, as in `dynamics.drives.Drive`."""

    rows: Source
    breaks: Doubles
    count: int  # the number of breaks; a constant has none
    is_linear: int


@structure
class Records(Structure):
    """The arrays that the loop fills in, each (record, member, …), and what it needs to measure them."""

    measure: Function
    count: int
    alive: Flags
    coordinates: Reals
    variance: Reals
    patterns: int
    basis: Product  # the projection that gives the overlaps
    overlaps: Reals
    seen: Product  # the projection that gives the correlations
    correlations: Reals  # not yet divided by the patterns' standard deviations
    populations: int
    population_edges: Integers  # where each starts, and where the last ends
    population_rates: Reals


@structure
class Method(Structure):
    """A Runge–Kutta tableau."""

    stages: int
    rows: Doubles  # (stage, stage): the weights that lead to the next stage, and at last to the result
    nodes: Doubles


@structure
class Steps(Structure):
    """A table of fixed steps.

    A `…_places` array gives each step's index among the records, the checks or the noise, or −1 if it has
    none.
    """

    count: int
    times: Doubles
    lengths: Doubles
    pieces: Integers
    record_places: Integers
    check_places: Integers
    noise_places: Integers
    noise_weights: Doubles
    noise: Reals  # (place, member, noisy variable, neuron)
    noisy: Integers  # the indices of the noisy variables
    noisy_count: int
    levels: Source  # the noise level, with a row for each noisy variable
    checks: Reals  # (place, 3, member)
    checks_before: int  # how many checks came before this table


@structure
class Tape(Structure):
    """What the backward pass needs of each evaluation. Each array is (evaluation, member, …).

    The forward steps write the first three arrays, and the backward pass the next three.
    """

    states: Reals
    fields: Reals
    overlaps: Reals
    outputs: Reals
    field_gradients: Reals
    gradient_overlaps: Reals
    record_gradients: Reals  # (record, member, coordinate)


@structure
class Control(Structure):
    """The constants of adaptive steps, from `solvers.step_control`, and then the state of the stepper."""

    weights: Doubles  # (3, derivative)
    between: Doubles  # (derivative, power)
    relative: float  # rtol, divided by `share` like the other tolerances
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
    stretch: float  # the time within which `max_tries` applies, or infinity
    check_every: int
    end: float
    times: Doubles  # of the records
    errors: Doubles  # by member
    sizes: Doubles  # (member, 3)
    variable_weights: Doubles  # (member, variable)
    budget: int  # the tries that are left until the loop returns to Python
    saved: int  # how many records are filled in
    due: int  # the records from `saved` up to this one are being filled in
    is_stuck: int  # set when the step limit is reached
    t: float
    h: float  # the proposed length of the next step
    tried: float  # the length of the latest try
    piece: int  # how many breaks of the input have passed
    has_derivative: int  # whether the derivative at `t` is known
    last_start: float
    last_h: float  # 0 unless the slots hold the terms of an accepted step
    last_error: float
    since: float
    tries: int
    steps: int
    rejected: int
    evaluations: int


# A member's slots hold the step's start, its derivatives, and then `Loop.point`, `Loop.spare` and `Loop.kept`.
# STATE is the slot of the start, and MAX_TERMS the most terms in a sum over the start and the derivatives.
STATE, MAX_TERMS = 0, 8


@structure
class Loop(Structure):
    """Everything that the time loop works on.

    Threads divide either the groups of members (`across`), or the stretches of neurons in a group (`within`).
    """

    across: Threads
    within: Threads
    evaluate: Function
    evaluate_tangents: Function  # set if the tangent vectors are in the coupling's coordinates
    carried: int  # the number of tangent vectors if they are in the state's coordinates, and otherwise 0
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
    width: int  # the number of the state's own coordinates, without tangent vectors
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
    spare: int  # a slot for intermediate results
    kept: int  # the slot of the centre of the motion, or under adaptive steps that of the last record

    # The working memory of one group. Each thread that takes groups has its own.
    workspace: Reals
    workspace_step: int
    vectors: int  # the most that a group has in one product
    row_step: int  # N, padded to whole blocks
    rank_step: int  # P, likewise
    scratch: Reals  # for each thread's products
    scratch_step: int


@structure
class Group(Structure):
    """Members that share a network, and go through each product together. Only compiled code creates one."""

    loop: Loop
    net: int
    members: Integers
    size: int
    thread: int

    sent: Reals  # (vector, neuron): what J is applied to
    fields: Reals
    background_fields: Reals
    overlaps: Reals  # (vector, pattern)
    coefficients: Reals
    parts: Reals  # (stretch, vector, pattern)

    # The arguments of the work that is being shared out.
    source: int  # the slot that is read
    target: int  # the slot that is written
    piece: int
    share: float  # the weight of the input's next row, under linear interpolation
    member: int
    own_field: Reals
    evaluation: int
    terms: int
    term_offsets: Integers
    term_weights: Reals


@structure
class Region(Structure):
    """A parallel region: `count` tasks in `shares` parts, of which threads have `taken` some.

    Only compiled code creates one. `owner` is the address of the structure that each task gets.
    """

    task: Function
    owner: int
    count: int
    shares: int
    taken: int
