"""Fill in the settings that a stored summary lacks, since they are newer. The file itself stays as it is."""

import copy
from typing import Any

_STIMULUS = {"stimulus_file": None, "stimulus_step": None, "stimulus_interpolation": "hold"}
_NETWORK = {"form": "current", "disorder": 0.0, "patterns_file": None, "patterns_threshold": "auto"}

# The settings that a summary may lack, each with the value that describes a run without it. `ADDED` has
# those at the top of the config, and `ADDED_TO_OPTIONS` those within a (group, option).
ADDED: dict[str, Any] = {
    "objective": None,
    "activation": {"name": "tanh"},
    "plasticity": {"name": "linear"},
    "cell": {"name": "plain"},
    "populations": {"name": "none"},
    "separation": {"name": "none"},
}
ADDED_TO_OPTIONS: dict[tuple[str, str], dict[str, Any]] = {
    ("network", "hebbian"): _NETWORK,
    ("network", "dense"): _NETWORK,
    ("solver", "dopri5"): {"max_steps": None},
    ("task", "recall"): _STIMULUS | {"record": None},
    ("task", "lyapunov"): _STIMULUS | {"noise": 0.0},
    ("task", "mean_field"): {"tolerance": 0.01},
    ("task", "lagged"): dict.fromkeys(
        ["trial", "axes", "rate", "layout", "bin_width", "time_unit", "sample_rate"]
    ),
}


def migrate(summary: dict[str, Any]) -> dict[str, Any]:
    """A copy of the summary with every setting that it lacks filled in."""
    if not summary["config"]:  # the job failed before it had one
        return summary
    config = _filled(summary["config"], ADDED)
    for (group, option), added in ADDED_TO_OPTIONS.items():
        if config.get(group, {}).get("name") == option:
            config[group] = _filled(config[group], added)
    # `former_defaults` are those that have changed since the run or its sweep began.
    lagged = config.get("task", {}).get("name") == "lagged"
    earlier = {"test": "shifted surrogates", "former_defaults": {"task.lag": 1}} if lagged else {}
    return _filled(summary, earlier) | {"config": config}


def _filled(values: dict[str, Any], added: dict[str, Any]) -> dict[str, Any]:
    """`values`, with the entries of `added` for any keys that it lacks."""
    return values | {key: copy.copy(value) for key, value in added.items() if key not in values}
