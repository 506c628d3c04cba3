"""What does each network do in the end?"""

import numpy as np

import hebbtorch as ht
from hebbtorch import plots
from hebbtorch.analysis.attractors import KINDS
from hebbtorch.app import build, networks
from hebbtorch.app.report import Report
from hebbtorch.app.schema import Attractor, Config

SHARES = {kind: f"{kind.replace(' ', '_')}_fraction" for kind in KINDS}  # the metric of each kind
HEADLINE = tuple(SHARES[kind] for kind in ("rest", "fixed point", "cycle", "chaos", "undecided"))


def run(config: Config, task: Attractor, report: Report) -> None:
    net = networks.kind(config).build(report).net
    initial = build.random_state(config, net) if task.cue is None else build.start(config, net, task.cue)
    found = ht.find_attractor(net, initial, task.max_duration, progress=report.progress)

    shares = {kind: np.mean(found.kind == kind) for kind in KINDS}
    report.measure(**{SHARES[kind]: share for kind, share in shares.items()})
    report.average(period=found.period, max_exponent=found.max_exponent, settling_time=found.settling_time)
    report.keep(**vars(found))
    if undecided := int((found.kind == "undecided").sum()):
        report.remark(
            f"{undecided} of {found.kind.size} networks gave no clear evidence within {found.duration.max():g} s. "
            "Raise task.max_duration to follow them further."
        )
    title = f"What {found.kind.size} networks do in the end"
    report.plot("verdicts", plots.verdicts, found.kind, found.duration, title=title)
