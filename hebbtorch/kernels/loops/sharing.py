"""Divide tasks among threads. A task does the same on any thread, so no result depends on their number."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hebbtorch.kernels.loops.memory import Record, call, maker
from hebbtorch.kernels.loops.options import compiled, inline
from hebbtorch.kernels.structures import Region, Threads

_new_region = maker(Region)


def _wrapped(context: Any, builder: Any, function: Any, arguments: tuple[Any, ...]) -> Any:
    """Emit a C wrapper round a Numba function, and return its address."""
    found = function.dispatcher.get_compile_result(types.none(*arguments))
    context.add_linking_libs([found.library])
    kind = ir.FunctionType(ir.VoidType(), [context.get_value_type(each) for each in arguments])
    wrapper = ir.Function(builder.module, kind, builder.module.get_unique_name("task"))
    wrapper.linkage = "internal"
    inner = ir.IRBuilder(wrapper.append_basic_block())
    context.call_internal_no_propagate(inner, found.fndesc, found.signature, wrapper.args)
    inner.ret_void()
    return builder.ptrtoint(wrapper, cgutils.intp_t)


@intrinsic
def task(_: Any, function: Any, owner: Any) -> Any:
    """Bind `function` to the structure `owner`, so that `for_each` calls `function(owner, index, thread)`."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _wrapped(context, builder, function, (owner, types.int64, types.int64))
        return context.make_tuple(
            builder, signature.return_type, [address, builder.ptrtoint(values[1], cgutils.intp_t)]
        )

    return types.UniTuple(types.int64, 2)(function, owner), code


@intrinsic
def _start_threads(_: Any, threads: Any, function: Any, region: Record) -> Any:
    """Run `function(region)` on every thread of the team.

    It always starts the whole team, since OpenMP would end the threads that a smaller one leaves out.
    """

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parallel, count = (
            context.get_getattr(threads, name)(context, builder, threads, values[0], name)
            for name in ("parallel", "count")
        )
        given = [
            _wrapped(context, builder, function, (region,)),
            values[2],
            builder.trunc(count, cgutils.int32_t),
            cgutils.int32_t(0),
        ]
        kind = ir.FunctionType(ir.VoidType(), [each.type for each in given])
        builder.call(builder.inttoptr(parallel, kind.as_pointer()), given)
        return context.get_dummy_value()

    return types.none(threads, function, region), code


@intrinsic
def _take_share(_: Any, region: Any) -> Any:
    """Atomically claim the next share of the tasks, and return its index."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        field = builder.gep(values[0], [cgutils.intp_t(Region.taken.offset)])  # type: ignore[attr-defined]
        return builder.atomic_rmw(
            "add", builder.bitcast(field, cgutils.intp_t.as_pointer()), cgutils.intp_t(1), "seq_cst"
        )

    return types.int64(region), code


@compiled
def _work(region: Region) -> None:
    """Work through shares until none is left, since OpenMP may grant fewer threads than were asked for."""
    while True:
        share = _take_share(region)
        if share >= region.shares:
            return
        for index in range(
            share * region.count // region.shares, (share + 1) * region.count // region.shares
        ):
            call(region.task, (region.owner, index, share))


@inline
def for_each(threads: Threads, work: tuple[int, int], count: int) -> None:
    """Run the task `work` for each index below `count`. It also gets a thread number, below `count` too."""
    if threads.count == 1 or count == 1:
        for index in range(count):
            call(work[0], (work[1], index, 0))
    else:
        region = _new_region(threads)
        region.task = work[0]
        region.owner = work[1]
        region.count = count
        region.shares = min(threads.count, count)
        _start_threads(threads, _work, region)
