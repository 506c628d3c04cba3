"""Old import paths that must keep working, since a pickle names the module of each class that it holds."""

import importlib
import sys

# Each key is an old path, "package.module" or "package.module.name". Its value is the module that has the code.
MOVED = {
    "app.stored": "runs.stored",
    "series.reader": "reading.reader",
    "model.activations": "cells.activations",
    "model.network.DenseNetwork": "model.dense",
    "spectra.eigen.eigenvector_overlaps": "spectra.overlaps",
    "dynamics.noise": "solvers.noise",
    "dynamics.step_limit": "solvers.step_limit",
    "dynamics.capacity": "analysis.capacity",
    "dynamics.fixed_points": "analysis.fixed_points",
    "dynamics.lyapunov": "analysis.lyapunov",
    "dynamics.measures": "analysis.measures",
}


def register_old_names() -> None:
    """Make every old path in `MOVED` importable."""
    for old, new in MOVED.items():
        parent, _, name = f"hebbtorch.{old}".rpartition(".")
        home = importlib.import_module(f"hebbtorch.{new}")
        if old.count(".") > 1:
            setattr(sys.modules[parent], name, getattr(home, name))
        else:
            sys.modules[f"{parent}.{name}"] = home
