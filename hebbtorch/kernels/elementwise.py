"""Turn formulas for one neuron into a SIMD function that applies them to a stretch of neurons.

The code is emitted as LLVM IR without Numba, which takes a tenth of a second. Every function has the arguments `ARGUMENTS`:

    constants            the address of each of the cell's constants, for the member at hand
    first, count         the stretch's first neuron, and its length
    neurons, step        how far apart the variables are in `state`, and in `vector` and `out`
    field, state         where the cell is evaluated
    change, vector       a small change of the field and of the variables, or their weights in a backward pass
    out, extra           the results
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from llvmlite import ir

from hebbtorch.kernels.functions import Functions
from hebbtorch.kernels.layout import lanes_of
from hebbtorch.kernels.terms import Term, in_order

_SIZES, _ARRAYS = (
    ("first", "count", "neurons", "step"),
    ("field", "state", "change", "vector", "out", "extra"),
)
ARGUMENTS = ("constants", *_SIZES, *_ARRAYS)
_INDEX, _FLAGS = ir.IntType(64), ("contract",)
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"lt": "<", "le": "<=", "eq": "=="}


class Result(NamedTuple):
    """Says that `term` is stored in one row of an array. In the array "constants" it is added to the row."""

    array: str
    row: int
    term: Term


def write_module(functions: Mapping[str, Sequence[Result]], dtype: torch.dtype) -> str:
    """Return the LLVM source of a module with one function for each named list of results.

    A leaf of a term is either a "row" of values by neuron, labelled (array, row), or a "number" that all
    neurons share, labelled with its index among the constants.
    """
    module = ir.Module()
    for name, results in functions.items():
        _Writer(module, name, dtype).loop(results)
    return str(module)


class _Writer:
    """Emits one function into an LLVM module."""

    def __init__(self, module: Any, name: str, dtype: torch.dtype) -> None:
        self.bits = 8 * dtype.itemsize
        self.lanes = lanes_of(dtype)
        self.functions = Functions(dtype)
        self.real, self.digits = (ir.FloatType(), 23) if self.bits == 32 else (ir.DoubleType(), 52)
        self.vector = ir.VectorType(self.real, self.lanes)
        self.integers = ir.VectorType(ir.IntType(self.bits), self.lanes)
        pointer = self.real.as_pointer()
        kinds = [pointer.as_pointer(), *[_INDEX] * len(_SIZES), *[pointer] * len(_ARRAYS)]
        self.function = ir.Function(module, ir.FunctionType(ir.VoidType(), kinds), name)
        self.given = dict(zip(ARGUMENTS, self.function.args, strict=True))
        self.build = ir.IRBuilder(self.function.append_basic_block())

    def loop(self, results: Sequence[Result]) -> None:
        """Emit the loop over the stretch: whole registers first, and then the last few neurons under a mask."""
        build = self.build
        first = self.given["first"]
        terms = in_order(result.term for result in results)
        numbers = {
            term: self._broadcast(build.load(self._start("constants", term.label)))
            for term in terms
            if term.operation == "number"
        }
        places = [term.label for term in terms if term.operation == "row"] + [
            result[:2] for result in results
        ]
        starts = {place: self._start(*place) for place in places}
        remainder = build.urem(self.given["count"], _INDEX(self.lanes))
        end = build.add(first, build.sub(self.given["count"], remainder))

        before = build.block
        head, body, after = (self.function.append_basic_block() for _ in range(3))
        build.branch(head)
        build.position_at_end(head)
        at = build.phi(_INDEX)
        build.cbranch(build.icmp_signed("<", at, end), body, after)
        build.position_at_end(body)
        self._body(results, dict(numbers), starts, at, self._broadcast(ir.IntType(1)(1)))
        at.add_incoming(first, before)
        at.add_incoming(build.add(at, _INDEX(self.lanes)), body)
        build.branch(head)

        build.position_at_end(after)
        with build.if_then(build.icmp_signed(">", remainder, _INDEX(0))):
            lanes = ir.VectorType(_INDEX, self.lanes)(list(range(self.lanes)))
            self._body(
                results, dict(numbers), starts, end, build.icmp_signed("<", lanes, self._broadcast(remainder))
            )
        build.ret_void()

    def _start(self, array: str, row: int) -> Any:
        """Emit the address at which one row of an array starts."""
        build = self.build
        if array == "constants":
            return build.load(build.gep(self.given[array], [_INDEX(row)]))
        return build.gep(
            self.given[array], [build.mul(_INDEX(row), self.given["neurons" if array == "state" else "step"])]
        )

    def _body(
        self, results: Sequence[Result], values: dict[Term, Any], starts: Any, at: Any, mask: Any
    ) -> None:
        """Emit the loads, the arithmetic and the stores for the register of neurons that starts at `at`."""
        build, alignment = self.build, ir.IntType(32)(self.bits // 8)

        def address(place: Any) -> Any:
            return build.bitcast(build.gep(starts[place], [at]), self.vector.as_pointer())

        def load(place: Any) -> Any:
            return self._call(
                "masked.load", self.vector, address(place), alignment, mask, self._number(0), suffix=".p0"
            )

        for term in in_order(result.term for result in results):
            if term.operation == "row":
                values[term] = load(term.label)
        for array, row, term in results:
            value = self._value(term, values)
            value = build.fadd(value, load((array, row))) if array == "constants" else value
            self._call(
                "masked.store", ir.VoidType(), value, address((array, row)), alignment, mask, suffix=".p0"
            )

    def _value(self, result: Term, values: dict[Term, Any]) -> Any:
        """Emit the code for a term, expanding elementary functions into arithmetic. `values` is the memo."""
        for term in in_order([result]):
            if term not in values:
                formula = getattr(self.functions, term.operation, None)
                values[term] = (
                    self._primitive(term, values)
                    if formula is None
                    else self._value(formula(*term.operands), values)
                )
        return values[result]

    def _primitive(self, term: Term, values: dict[Term, Any]) -> Any:
        """Emit one primitive operation, whose operands are already in `values`."""
        build = self.build
        name = term.operation
        operands = [values[each] for each in term.operands]
        # Adding `shifter` rounds a float to an integer, which then sits in the lowest bits of the sum.
        shifter = self._number(1.5 * 2**self.digits)
        bias = 2 ** (self.bits - self.digits - 2) - 1
        if name == "literal":
            return self._number(term.label)
        if name in _ARITHMETIC:  # a division by a constant may become a product, outside the loop
            reciprocal = ("arcp",) if name == "div" and term.operands[1].operation == "number" else ()
            return getattr(build, _ARITHMETIC[name])(*operands, flags=_FLAGS + reciprocal)
        if name in _COMPARISONS:
            return build.select(
                build.fcmp_ordered(_COMPARISONS[name], *operands), self._number(1), self._number(0)
            )
        if name == "where":
            return build.select(build.fcmp_unordered("!=", operands[0], self._number(0)), *operands[1:])
        if name == "neg":
            return build.fneg(*operands, flags=_FLAGS)
        if name == "round":
            return build.fsub(build.fadd(*operands, shifter), shifter)
        if name == "power_of_two":
            whole = build.bitcast(build.fadd(*operands, shifter), self.integers)
            return build.bitcast(
                build.shl(build.add(whole, self._integer(bias)), self._integer(self.digits)), self.vector
            )
        if name == "exponent":
            biased = build.lshr(build.bitcast(*operands, self.integers), self._integer(self.digits))
            shifted = build.bitcast(build.add(biased, build.bitcast(shifter, self.integers)), self.vector)
            return build.fsub(shifted, self._number(1.5 * 2**self.digits + bias))
        return self._call({"abs": "fabs", "sqrt": "sqrt"}[name], self.vector, *operands)

    def _call(self, name: str, result: Any, *operands: Any, suffix: str = "") -> Any:
        """Emit a call of an LLVM intrinsic."""
        module = self.function.module
        name = f"llvm.{name}.v{self.lanes}f{self.bits}{suffix}"
        signature = ir.FunctionType(result, [operand.type for operand in operands])
        return self.build.call(module.globals.get(name) or ir.Function(module, signature, name), operands)

    def _number(self, value: float) -> Any:
        return self.vector([float(value)] * self.lanes)

    def _integer(self, value: int) -> Any:
        return self.integers([value] * self.lanes)

    def _broadcast(self, value: Any) -> Any:
        """Emit a register with `value` in every lane."""
        single = self.build.insert_element(ir.VectorType(value.type, 1)(ir.Undefined), value, _INDEX(0))
        return self.build.shuffle_vector(single, single, ir.VectorType(ir.IntType(32), self.lanes)(None))
