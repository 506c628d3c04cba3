"""One whole figure of a paper, chosen by `experiment`."""

import importlib

from hebbtorch.app.config import CONF
from hebbtorch.app.figures.sheet import Sheet
from hebbtorch.app.report import Report
from hebbtorch.app.schema import Config, DeepRule, Figure

HEADLINE = ()  # each preset reports its own, most telling first
_FIXED_RULE, _MIN_ALPHA = DeepRule("deep", 0.0, 1.5, 1), 0.01


def run(config: Config, task: Figure, report: Report) -> None:
    known = sorted(path.stem for path in (CONF / "experiment").glob("*.yaml"))
    if config.experiment not in known:
        raise ValueError(f"task=figure needs an experiment. Choose from: {', '.join(known)}.")
    preset, network = importlib.import_module(f"hebbtorch.app.figures.{config.experiment}"), config.network

    changed = {
        "rule": config.rule != _FIXED_RULE,
        "network": not network.is_plain,
        "network.alpha": network.alpha != _MIN_ALPHA and not getattr(preset, "ONE_LOAD", False),
    }
    if any(changed.values()):
        names = " and ".join(name for name, differs in changed.items() if differs)
        raise ValueError(
            f"experiment={config.experiment} takes its {names} from the paper. Leave that, or use a task."
        )
    if (stored := round(network.alpha * network.neurons)) < preset.PATTERNS:
        raise ValueError(
            f"experiment={config.experiment} needs {preset.PATTERNS} patterns, and network.neurons={network.neurons} "
            f"stores {stored} at load {network.alpha:g}. Raise network.neurons to {round(preset.PATTERNS / network.alpha)} or more."
        )

    sheet = Sheet(*preset.PANELS)
    preset.run(config, task.duration, report, sheet)
    report.figure(str(config.experiment), sheet.draw)
