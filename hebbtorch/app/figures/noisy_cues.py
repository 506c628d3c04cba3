"""Replay starts from noisy and from mixed cues."""

from hebbtorch import plots
from hebbtorch.app import build
from hebbtorch.app.figures.sheet import Sheet, simulate
from hebbtorch.app.report import Report
from hebbtorch.app.schema import Config

PANELS, PATTERNS, ONE_LOAD = (2, 2), 30, True
CUES = {  # weights of the first pattern, of the thirtieth, and of the noise z
    "strong": ((0.4, 0, 0.6), r"$r(0) = 0.4\,\xi^1 + 0.6\,z$"),
    "weak": ((0.1, 0, 0.9), r"$r(0) = 0.1\,\xi^1 + 0.9\,z$"),
    "noise": ((0, 0, 1), "$r(0) = z$"),
    "mixed": ((0.2, 0.2, 0.6), r"$r(0) = 0.2\,\xi^1 + 0.2\,\xi^{30} + 0.6\,z$"),
}


def run(config: Config, duration: float, report: Report, sheet: Sheet) -> None:
    net = build.hebbian(config, batch=None)
    draws = build.gaussian_currents(net, 1, config.seed, len(CUES), config.network.batch)
    for (name, ((first, thirtieth, noise), title)), z in zip(
        report.track(CUES.items(), "cues"), draws, strict=True
    ):
        initial = first * net.patterns[0] + thirtieth * net.patterns[29] + noise * z
        replay = simulate(config, net, duration, initial, record="overlaps")
        overlap = replay.overlaps[..., 0]
        late = overlap[len(overlap) // 2 :]
        mirror = (late.amax(0) + late.amin(0)).sign()  # r ↦ −r is a symmetry of the dynamics
        level = (mirror * late).amax(0)

        report.measure(**{f"peak_level_{name}": level})
        report.keep(times=replay.times, **{f"overlap_{name}": mirror * overlap})
        sheet.panel().plot(
            plots.curves,
            replay.times,
            {f"_{draw}": curve for draw, curve in enumerate((mirror * overlap).T)},
            xlabel="time (s)",
            ylabel=r"overlap with $\xi^1$",
            title=title,
            guide=level.mean().item(),
            guide_label="mean peak of the second half",
            width=0.8,
        )
