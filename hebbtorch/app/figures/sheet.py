"""What the presets share: a lettered sheet of panels, and the paper's parameter tuples."""

import string
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

import hebbtorch as ht
from hebbtorch.app import build
from hebbtorch.app.schema import Config
from hebbtorch.dynamics.records import Run
from hebbtorch.theory.law import Gains


class Sheet:
    def __init__(self, rows: int, columns: int) -> None:
        self.figure = Figure((3.9 * columns, 3.2 * rows), layout="constrained")
        self._grid, self._used = self.figure.add_gridspec(rows, columns), 0

    def panel(self) -> Axes:
        """The next panel, in reading order."""
        ax = self.figure.add_subplot(self._grid[self._used])
        ax.set_title(string.ascii_lowercase[self._used], loc="left", fontweight="bold", x=-0.12)
        self._used += 1
        return ax


def legend_below(ax: Axes) -> None:
    """For a panel that its spectra fill."""
    ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, -0.2),
        ncols=3,
        fontsize="small",
        frameon=False,
        columnspacing=1,
        handlelength=1.2,
    )


class Model(NamedTuple):
    alpha: float
    c: float
    gamma: float
    depth: int

    @property
    def rule(self) -> ht.DeepHebbianRule:
        return ht.DeepHebbianRule(self.c, self.gamma, self.depth)

    @property
    def key(self) -> str:
        """For the names of arrays and metrics."""
        return f"a{self.alpha:g}_c{self.c:g}_g{self.gamma:g}_d{self.depth}"

    def label(self, *fields: str) -> str:
        symbols = {"alpha": "α", "c": "c", "gamma": "γ", "depth": "d"}
        return ", ".join(f"{symbols[name]} = {getattr(self, name):g}" for name in fields or symbols).replace(
            "-", "−"
        )

    def law(self, gains: Gains = None) -> ht.SpectralLaw:
        return ht.SpectralLaw(self.rule, self.alpha, gains)

    def networks(self, config: Config, most: int | None = None) -> ht.HebbianNetwork:
        """The config's batch of these networks, or the first `most` of it."""
        return build.hebbian(
            config,
            rule=self.rule,
            alpha=self.alpha,
            batch=min(config.network.batch, most or config.network.batch),
        )


def simulate(
    config: Config, net: ht.HebbianNetwork, duration: float, initial: Any = None, **options: Any
) -> Run:
    """A run with the config's solver, from the first pattern unless `initial` is given."""
    return ht.simulate(
        net, net.patterns[:, 0] if initial is None else initial, duration, **options, **build.solver(config)
    )
