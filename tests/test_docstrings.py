"""Every public name says what it takes and what it returns, and its example runs as printed."""

import dataclasses
import doctest
import functools
import inspect
import re

import matplotlib.pyplot as plt
import pytest
import torch

import hebbtorch as ht

NAMESPACES = {"ht": ht, "ht.cells": ht.cells, "ht.nn": ht.nn, "ht.plots": ht.plots}
EXPORTED = {
    f"{prefix}.{name}": getattr(module, name)
    for prefix, module in NAMESPACES.items()
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
PROPERTIES = (property, functools.cached_property)


def members(cls):
    """The public methods and properties that we wrote, inherited ones too."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("hebbtorch")]
    names = {name for base in ours for name in vars(base) if not name.startswith("_")} - {"extra_repr"}
    found = {name: getattr(cls, name) for name in sorted(names)}
    return {
        name: each for name, each in found.items() if inspect.isroutine(each) or isinstance(each, PROPERTIES)
    }


def section(thing, title):
    found = re.search(rf"^{title}:\n((?: .*\n?|\n)+)", inspect.getdoc(thing), re.MULTILINE)
    return found[1] if found else ""


def listed(thing, title):
    return set(re.findall(r"^    \*{0,2}(\w+):", section(thing, title), re.MULTILINE))


def arguments(function):
    return set(inspect.signature(function).parameters) - {"self", "cls"}


def fields(cls):
    names = [each.name for each in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    return {name for name in getattr(cls, "_fields", names) if not name.startswith("_")}


def check_function(name, function):
    assert listed(function, "Args") == arguments(function), name
    if str(inspect.signature(function).return_annotation) not in ("None", "NoReturn"):
        assert section(function, "Returns"), name
    check_signature(name, function)


def check_signature(name, function):
    """An alias that `help` spells out makes a signature too long to read, and so do the paths of modules."""
    assert not re.search(r"collections\.abc|hebbtorch\.|jaxtyping\.", str(inspect.signature(function))), name


@pytest.mark.parametrize("name", EXPORTED)
def test_a_public_name_is_explained_and_its_examples_run(name, tmp_path, monkeypatch):
    thing = EXPORTED[name]
    own = members(thing) if inspect.isclass(thing) else {}
    assert thing.__doc__
    if not inspect.isclass(thing):
        check_function(name, thing)
    elif fields(thing):
        assert fields(thing) <= listed(thing, "Args") | listed(thing, "Attributes")
        check_signature(name, thing)
    elif not issubclass(thing, Exception) and thing.__init__.__module__.startswith("hebbtorch"):
        assert listed(thing, "Args") == arguments(thing.__init__)
        check_signature(name, thing.__init__)
    for member, value in own.items():
        assert inspect.getdoc(value), f"{name}.{member}"
        if not isinstance(value, PROPERTIES):
            check_function(f"{name}.{member}", value)

    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    report = []
    for each in [thing, *own.values()]:
        run_examples(each.__doc__ or "", name, report)
    plt.close("all")
    assert not report, "".join(report)


def run_examples(docstring, name, report):
    examples = doctest.DocTestParser().get_doctest(docstring, {"ht": ht, "torch": torch}, name, None, 0)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    runner.run(examples, out=report.append)


def test_each_function_and_each_class_that_a_user_builds_has_an_example():
    returned = {ht.Network, ht.Rule, ht.CellLaw, ht.ConvergenceError}
    main = {
        name: thing
        for name, thing in EXPORTED.items()
        if not name.startswith("ht.plots")
        and thing not in returned
        and not (inspect.isclass(thing) and fields(thing))
    }
    assert [name for name, thing in main.items() if ">>>" not in section(thing, "Examples")] == []
