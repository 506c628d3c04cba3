"""The one table of old names. A pickle names the module that held each class when it was written."""

import importlib
import sys

# Each old module, or old member of a module that still exists, and the module that holds it now.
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
    for old, new in MOVED.items():
        parent, _, name = f"hebbtorch.{old}".rpartition(".")
        home = importlib.import_module(f"hebbtorch.{new}")
        if old.count(".") > 1:
            setattr(sys.modules[parent], name, getattr(home, name))
        else:
            sys.modules[f"{parent}.{name}"] = home
