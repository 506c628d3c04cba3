"""What the presets share: a lettered sheet of panels, and the paper's parameter tuples."""

import string
from collections.abc import Callable
from typing import Any, NamedTuple, Self

from matplotlib.axes import Axes
from matplotlib.figure import Figure

import hebbtorch as ht
from hebbtorch.app import build
from hebbtorch.app.report import new_figure
from hebbtorch.app.schema import Config
from hebbtorch.dynamics.records import Run
from hebbtorch.meanfield.results import SteadyState
from hebbtorch.model.network import Network
from hebbtorch.theory.law import Gains


class Panel:
    """What is to be drawn on one `Axes`, once the results are saved."""

    def __init__(self, letter: str) -> None:
        self.letter, self.steps = letter, list[Callable[[Axes], object]]()

    def plot(self, draw: Callable[..., object], *args: Any, **options: Any) -> Self:
        """Queue a call of one of the functions of `hebbtorch.plots`."""
        self.then(lambda ax: draw(*args, ax=ax, **options))
        return self

    def then(self, step: Callable[[Axes], object]) -> None:
        """Queue any other change to the axes."""
        self.steps.append(step)


class Sheet:
    """A figure of lettered panels."""

    def __init__(self, rows: int, columns: int) -> None:
        self.rows, self.columns, self.panels = rows, columns, list[Panel]()

    def panel(self) -> Panel:
        """The next panel, in reading order."""
        self.panels.append(Panel(string.ascii_lowercase[len(self.panels)]))
        return self.panels[-1]

    def draw(self) -> Figure:
        figure = new_figure((3.9 * self.columns, 3.2 * self.rows))
        grid = figure.add_gridspec(self.rows, self.columns)
        for place, panel in enumerate(self.panels):
            ax = figure.add_subplot(grid[place])
            ax.set_title(panel.letter, loc="left", fontweight="bold", x=-0.12)
            for step in panel.steps:
                step(ax)
        return figure


def legend_below(ax: Axes) -> None:
    """Move the legend under a panel that its spectra fill."""
    ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, -0.2),
        ncols=2,
        fontsize="small",
        frameon=False,
        columnspacing=1,
        handlelength=1.2,
    )


class Model(NamedTuple):
    """The paper's four parameters: the load, the rule's two weights, and its depth."""

    alpha: float
    c: float
    gamma: float
    depth: int

    @property
    def rule(self) -> ht.DeepHebbianRule:
        return ht.DeepHebbianRule(self.c, self.gamma, self.depth)

    @property
    def key(self) -> str:
        """The parameters as part of the name of an array or a metric."""
        return f"a{self.alpha:g}_c{self.c:g}_g{self.gamma:g}_d{self.depth}"

    def label(self, *fields: str) -> str:
        symbols = {"alpha": "α", "c": "c", "gamma": "γ", "depth": "d"}
        return ", ".join(f"{symbols[name]} = {getattr(self, name):g}" for name in fields or symbols).replace(
            "-", "−"
        )

    def law(self, gains: Gains = None) -> ht.SpectralLaw:
        return ht.SpectralLaw(self.rule, self.alpha, gains)

    def steady_state(self) -> SteadyState:
        """The mean field's steady state, in units of τ."""
        return ht.MeanField(self.rule, self.alpha, tau=1).steady_state()

    def networks(self, config: Config, most: int | None = None) -> ht.HebbianNetwork:
        """The config's batch of these networks, or the first `most` of it."""
        return build.hebbian(
            config,
            rule=self.rule,
            alpha=self.alpha,
            batch=min(config.network.batch, most or config.network.batch),
        )


def simulate(config: Config, net: Network, duration: float, initial: Any = None, **options: Any) -> Run:
    """A run with the config's solver, from the first pattern unless `initial` is given."""
    return ht.simulate(
        net, build.cue(net, 0) if initial is None else initial, duration, **options, **build.solver(config)
    )
