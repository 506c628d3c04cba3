"""Static, mixed and moving recall."""

import hebbtorch as ht
from hebbtorch import plots
from hebbtorch.app.figures.sheet import Model, Sheet, simulate
from hebbtorch.app.report import Report
from hebbtorch.app.schema import Config

PANELS, PATTERNS, ONE_LOAD = (2, 3), 2, True
RULES = [(0, 1.5, 1), (0, 1.5, 2), (0, -1.5, 2), (2, 0.2, 1), (2, 0.55, 1), (2, 1.5, 1)]


def run(config: Config, duration: float, report: Report, sheet: Sheet) -> None:
    for rule in report.track(RULES, "rules"):
        model = Model(config.network.alpha, *rule)
        net = model.networks(config)
        replay = simulate(config, net, duration, save_every=net.tau / 5, record="overlaps")
        mean = replay.overlaps.mean(1)
        height, index = mean[:, net.num_patterns // 2].max(0)

        numbers = {"peak_overlap": ht.peak_overlap(replay.overlaps, replay.times)}
        if model.gamma == 1.5:  # these replay, and the middle pattern times them
            numbers |= {"middle_peak_time": replay.times[index], "middle_peak_height": height}
        report.measure(**{f"{name}_{model.key}": value for name, value in numbers.items()})
        report.keep(times=replay.times, **{f"overlaps_{model.key}": mean})
        sheet.panel().plot(plots.overlaps, mean, replay.times, title=model.label("c", "gamma", "depth"))
