"""Record the torch operations that a function applies to its arguments, as a graph.

The function runs once, on real tensors. That is cheap enough to repeat for every computation, so no trace can go stale.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_READS_NO_VALUES = {"__get__", "size", "dim", "numel", "__len__", "is_floating_point", "is_complex"}
_DRAWS = ("rand", "normal", "uniform", "bernoulli", "poisson", "exponential", "multinomial")
_SYNONYMS = {
    "arctan": "atan",
    "mod": "remainder",
    "truediv": "div",
    "true_divide": "div",
    "divide": "div",
    "multiply": "mul",
    "subtract": "sub",
    "negative": "neg",
    "absolute": "abs",
    "clip": "clamp",
    "special_erf": "erf",
    "special_erfc": "erfc",
    "special_expit": "sigmoid",
}
_REFLECTED = {"radd", "rsub", "rmul", "rdiv", "rtruediv", "rpow"}
_AUGMENTED = {"iadd", "isub", "imul", "idiv", "itruediv", "ipow"}


@dataclass(frozen=True, eq=False)
class Node:
    """One operation, under torch's name for it. Operands that are not nodes are constants.

    The function's own arguments have the operation "argument", and their position as the one operand. A
    tensor that was computed from them where the tracer could not see it has the operation "unseen".

    Attributes:
        is_recorded: Whether autograd was on. It is off inside an `autograd.Function`, which defines its own
            derivative.
    """

    operation: str
    operands: tuple[Any, ...]
    options: dict[str, Any] = field(default_factory=dict)
    dtype: torch.dtype | None = None
    is_recorded: bool = True

    def parents(self) -> list["Node"]:
        return [leaf for leaf in _leaves((self.operands, self.options)) if isinstance(leaf, Node)]


def trace(function: Callable[..., Sequence[Tensor]], arguments: Sequence[Tensor]) -> list[Any] | None:
    """A node for each result of `function`, or the result itself if it does not depend on the arguments.

    Returns None if values leave torch, as in an `if` on a tensor or a call of NumPy, or if random numbers are drawn, since the
    graph would then miss them.
    """
    arguments = [each[None] for each in arguments]  # the extra axis marks all that comes from them
    with _Tracer(arguments) as tracer:
        results = function(*arguments)
    return None if tracer.is_incomplete else [tracer.operand(result) for result in results]


def in_order(results: Sequence[Any]) -> list[Node]:
    """All nodes that the results depend on, each after its operands."""
    ordered: dict[Node, None] = {}

    def visit(node: Node) -> None:
        if node not in ordered:
            for parent in node.parents():
                visit(parent)
            ordered[node] = None

    for result in results:
        if isinstance(result, Node):
            visit(result)
    return list(ordered)


class _Tracer(TorchFunctionMode):
    """Records the operations that depend on the arguments. `is_incomplete` is set if the graph is incomplete."""

    def __init__(self, arguments: Sequence[Tensor]) -> None:
        super().__init__()
        # Each tensor is kept beside its node, so that no other can take over its id.
        self.seen = {id(value): (value, Node("argument", (k,))) for k, value in enumerate(arguments)}
        self.unseen = Node("unseen", tuple(node for _, node in self.seen.values()))
        self.axes = arguments[0].ndim
        self.is_incomplete = self.has_views = False

    def operand(self, value: Any) -> Any:
        """Return the node for `value`, or `value` itself if it does not depend on the arguments."""
        if type(value) in (list, tuple):
            return tuple(map(self.operand, value))
        if id(value) in self.seen:
            return self.seen[id(value)][1]
        return self.unseen if self._depends_on_arguments(value) else value

    def _depends_on_arguments(self, value: Any) -> bool:
        """Whether `value` depends on the arguments: it was recorded, or it has the extra axis that they have."""
        return id(value) in self.seen or (isinstance(value, Tensor) and value.ndim >= self.axes)

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        name = getattr(func, "__name__", "unknown")
        self.is_incomplete |= name.startswith(_DRAWS)
        if any(map(self._depends_on_arguments, _leaves((args, kwargs)))):
            self._record(name, args, kwargs, result)
        return result

    def _record(self, name: str, args: Sequence[Any], kwargs: dict[str, Any], result: Any) -> None:
        tensors = [leaf for leaf in _leaves(result) if isinstance(leaf, Tensor)]
        if not tensors or kwargs.get("out") is not None:
            self.is_incomplete |= name not in _READS_NO_VALUES
            return
        operation, operands = name.strip("_"), self.operand(tuple(args))
        if (
            operation in _AUGMENTED
            or (name.endswith("_") and not name.endswith("__"))
            or kwargs.get("inplace")
        ):
            # A write in place would also change every view of its target, and any constant that it goes into.
            self.is_incomplete |= self.has_views or id(result) not in self.seen
        elif id(result) in self.seen:  # a cast that had nothing to do
            return
        if operation in _REFLECTED:
            operation, operands = operation.removeprefix("r"), operands[::-1]
        elif operation in _AUGMENTED:
            operation = operation.removeprefix("i")
        options = {key: self.operand(value) for key, value in kwargs.items()}
        for tensor in tensors:
            self.has_views |= tensor._base is not None or operation in ("detach", "get")
            node = Node(
                _SYNONYMS.get(operation, operation), operands, options, tensor.dtype, torch.is_grad_enabled()
            )
            self.seen[id(tensor)] = (tensor, node)


def _leaves(value: Any) -> Iterator[Any]:
    """Yield the items of nested lists, tuples and dicts."""
    if isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _leaves(item)
    else:
        yield value
