"""The network of a stored run, built again from its config."""

from __future__ import annotations

import os
from pathlib import Path

import torch
from omegaconf import OmegaConf

import hebbtorch as ht
from hebbtorch._checks import Device
from hebbtorch.app import build, networks, tasks
from hebbtorch.app.config import parse
from hebbtorch.app.report import Results
from hebbtorch.model.network import Network
from hebbtorch.runs.stored import require_summary

_TASKS_WITHOUT_ONE_NETWORK = {
    "capacity": "runs many networks of different loads",
    "figure": "runs many kinds of network",
    "lagged": "analyses a recording",
}


def load_network(folder: str | os.PathLike[str], *, device: Device = "cpu") -> Network:
    """Build the networks that a run of the command used, for further analysis in Python.

    They are drawn again from the run's config and seed. After `task=train` they have the rule that was learned.
    Files that the run read must still be where it found them, unchanged. A run with your own cell imports that
    cell's module, so load only runs that you trust.

    Args:
        folder: The folder of one run, or of one job of a sweep.
        device: Where to put the networks, whichever device the run took.

    Returns:
        The batch of networks. `load_run` has the run's arrays, such as its `final` states.

    Examples:
        After `hebbtorch name=first network.batch=3`:

        >>> net = ht.load_network("outputs/first")  # doctest: +SKIP
        >>> final = ht.load_run("outputs/first").arrays["final"]  # doctest: +SKIP
        >>> ht.eigenvalues(net, final, k=2).shape  # doctest: +SKIP
        torch.Size([3, 2])
    """
    summary = require_summary(folder := Path(folder))
    if not summary["config"]:
        raise ValueError(f"The run in {folder} failed before it had a config, so it has no network.")
    config = parse(OmegaConf.create(summary["config"] | {"device": str(torch.device(device or "cpu"))}))
    if reason := _TASKS_WITHOUT_ONE_NETWORK.get(config.task.name):
        raise ValueError(
            f"{folder} is a run of task={config.task.name}, which {reason}. It has no one network to load."
        )
    now = tasks.fingerprints(config)
    for name, digest in summary.get("inputs", {}).items():
        if "task." not in name and now.get(name) != digest:
            raise ValueError(
                f"The run in {folder} depends on {name}, which cannot be found from here, or is not what it was. "
                "Restore it, and work in the directory in which the run was started."
            )
    if config.task.name != "train":
        return networks.kind(config).build(Results()).net
    arrays = ht.load_run(folder).arrays
    if "weights" not in arrays:
        raise ValueError(
            f"The training in {folder} did not finish. Its last good weights, if any, are in rule.pt."
        )
    learned = dict(zip(arrays["lags"].tolist(), arrays["weights"].tolist(), strict=True))
    return build.hebbian(config, rule=ht.LagRule(learned))
