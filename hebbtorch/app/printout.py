"""How the command prints metrics: each with its unit, and with its spread over the networks."""

import re
from collections.abc import Mapping

SPREAD = "_spread"  # ends the name of the metric that is another's standard deviation over the networks
_UNITS = {
    r"replay_period|period|period_seconds|settling_time|half_time_theory": "s",
    r"max_exponent(_error|_theory|_sampled)?|entropy_rate|rate": "/s",
    r"frequency_theory": "rad/τ",
}


def value_of(name: str, metrics: Mapping[str, float | None], *, task: str) -> str:
    """Format one metric with its unit."""
    if (value := metrics[name]) is None:
        return "undefined"
    unit = next((unit for names, unit in _UNITS.items() if re.fullmatch(names, name)), "")
    unit = "samples" if (task, name) == ("lagged", "period") else unit
    return f"{value:.6g} {unit}".rstrip()


def table(metrics: Mapping[str, float | None], task: str) -> list[str]:
    """A line for each metric, with any spread beside it."""
    names = [name for name in metrics if not (name.endswith(SPREAD) and name.removesuffix(SPREAD) in metrics)]
    values = {name: value_of(name, metrics, task=task) for name in names}
    widths = max(map(len, names), default=0), max(map(len, values.values()), default=0)

    def line(name: str) -> str:
        spread = "" if (size := metrics.get(name + SPREAD)) is None else f"spread over networks {size:.2g}"
        return f"{name:<{widths[0]}}  {values[name]:<{widths[1]}}  {spread}".rstrip()

    return list(map(line, names))
