"""What a task hands its results to."""

from __future__ import annotations

import io
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from tqdm import tqdm

from hebbtorch.app.board import PICTURES, Board
from hebbtorch.app.errors import only_warning
from hebbtorch.app.printout import SPREAD
from hebbtorch.plots._common import array
from hebbtorch.runs.files import atomic
from hebbtorch.runs.stored import FIGURES, RESULTS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DPI = 150
T = TypeVar("T")


class Results:
    """Collects a task's metrics, arrays and remarks."""

    def __init__(self) -> None:
        self.metrics: dict[str, float | None] = {}
        self.arrays: dict[str, np.ndarray] = {}
        self.remarks: list[str] = []

    def measure(self, **values: Any) -> None:
        """Record metrics. An array counts by the mean of its defined entries, and is null if it has none."""
        for name, value in values.items():
            entries = array(math.nan if value is None else value).ravel()
            defined = entries[np.isfinite(entries)].astype(float)
            whole = entries.size == 1 and entries.dtype.kind in "iub"
            self.metrics[name] = int(entries[0]) if whole else float(defined.mean()) if defined.size else None

    def average(self, **values: Any) -> None:
        """Record metrics that have a value for each network: the mean of those that are defined, and their standard deviation."""
        for name, value in values.items():
            entries = array(math.nan if value is None else value).astype(float).ravel()
            defined = entries[np.isfinite(entries)]
            self.measure(**{name: entries, name + SPREAD: defined.std(ddof=1) if defined.size > 1 else None})
            if 0 < defined.size < entries.size:
                self.remark(
                    f"{name} is defined for {defined.size} of the {entries.size} networks, and is their mean."
                )

    def keep(self, **values: Any) -> None:
        """Record arrays."""
        self.arrays |= {name: array(value) for name, value in values.items()}

    def remark(self, sentence: str) -> None:
        """Record a sentence that the command prints with the metrics."""
        self.remarks.append(sentence)


class Report(Results):
    """Collects a task's results and its pictures. The pictures wait until the results are safe, and `show` then draws them."""

    def __init__(self, folder: Path, board: Board, *, plots: bool, progress: bool) -> None:
        super().__init__()
        self.folder, self.board, self.plots, self.progress = folder, board, plots, progress
        self.test: str | None = None  # the name of the statistical test behind the metric p_value
        # Each picture saves its files, and returns one for the board.
        self.pictures: dict[str, Callable[[], bytes]] = {}
        self.histograms: dict[str, np.ndarray] = {}

    def track(self, items: Iterable[T], label: str) -> Iterable[T]:
        """Iterate over `items` under a progress bar."""
        return tqdm(items, desc=label, disable=not self.progress, leave=False)

    def plot(
        self,
        name: str,
        draw: Callable[..., object],
        *args: Any,
        size: tuple[float, float] = (6.4, 4.4),
        **options: Any,
    ) -> None:
        """Queue a picture that `draw`, one of the functions of `hebbtorch.plots`, will make from these arguments."""

        def make() -> Figure:
            figure = new_figure(size)
            draw(*args, ax=figure.subplots(), **options)
            return figure

        self.figure(name, make)

    def figure(self, name: str, make: Callable[[], Figure]) -> None:
        """Queue a whole figure."""
        if self.plots:
            self.pictures[name] = lambda: save_figure(self.folder, name, make())

    def animation(self, name: str, make: Callable[[], bytes]) -> None:
        """Queue a GIF."""

        def save() -> bytes:
            with atomic(self.folder / FIGURES / f"{name}.gif") as file:
                file.write(gif := make())
            return gif

        if self.plots:
            self.pictures[name] = save

    def show(self) -> None:
        """Log the metrics and the histograms, and draw the pictures that were queued."""
        self.board.scalars(
            {f"metrics/{name}": value for name, value in self.metrics.items() if value is not None}
        )
        for tag, values in self.histograms.items():
            with only_warning(f"The histogram {tag}"):
                self.board.histogram(tag, values)
        for name, save in self.pictures.items():
            with only_warning(f"The picture {name}"):
                picture = save()
                for group in ("figures", PICTURES):
                    self.board.image(f"{group}/{name}", picture)

    def save_arrays(self) -> None:
        with atomic(self.folder / RESULTS) as file:
            np.savez(file, allow_pickle=False, **self.arrays)


def new_figure(size: tuple[float, float]) -> Figure:
    from matplotlib.figure import Figure

    return Figure(size, layout="constrained")


def render(figure: Figure) -> bytes:
    picture = io.BytesIO()
    # This level of compression takes half the time of the default.
    figure.savefig(picture, format="png", dpi=_DPI, pil_kwargs={"compress_level": 3})
    return picture.getvalue()


def save_figure(folder: Path, name: str, figure: Figure) -> bytes:
    """Write the figure as PNG and PDF, and return the PNG."""
    png = render(figure)
    figure.set_layout_engine("none")  # the PDF reuses the layout, which is the slow part
    with atomic(folder / FIGURES / f"{name}.png") as file:
        file.write(png)
    with atomic(folder / FIGURES / f"{name}.pdf") as file:
        figure.savefig(file, format="pdf", dpi=2 * _DPI, metadata={"CreationDate": None})
    return png
