"""The curves that TensorBoard shows while a recall runs."""

from collections.abc import Collection, Sequence

from torch import Tensor

from hebbtorch.app.board import PROGRESS, Board

_MAX_POINTS = 1000  # TensorBoard shows no more of a curve


class LiveCurves:
    """A `monitor` for `simulate`. A point's step is the number of its record, and a long run leaves some out.

    Args:
        cued: The pattern that the run starts from.
        watched: The patterns that get a curve of their own.
        populations: Their names, if there are any.
    """

    def __init__(
        self, board: Board, duration: float, cued: int, watched: Collection[int], populations: Sequence[str]
    ) -> None:
        self.board, self.duration = board, duration
        self.cued, self.watched, self.populations = cued, watched, populations
        self.records_seen, self.next_time = 0, 0.0

    def _curves(self, records: dict[str, Tensor]) -> dict[str, Tensor]:
        """The batch's mean curves, by their tags in TensorBoard."""
        if "overlaps" in records:
            overlaps = records["overlaps"].cpu()
            means, peaks = overlaps.nanmean(1), overlaps.abs().amax(-1).nanmean(1)
            curves = {f"overlaps/pattern_{pattern}": means[:, pattern] for pattern in sorted(self.watched)}
            curves |= {
                "overlaps/peak": peaks,
                f"{PROGRESS}/cued_overlap": means[:, self.cued],
                f"{PROGRESS}/peak_overlap": peaks,
            }
        else:
            curves = {f"{PROGRESS}/variance": records["variance"].nanmean(1)}
        for place, name in enumerate(self.populations):
            curves[f"population_rates/{name}"] = records["population_rates"][..., place].nanmean(1)
        return curves

    def __call__(self, times: Tensor, records: dict[str, Tensor]) -> None:
        curves = {tag: values.numpy(force=True) for tag, values in self._curves(records).items()}
        for place, time in enumerate(times.tolist()):
            if time >= min(self.next_time, self.duration):
                points = {tag: values[place] for tag, values in curves.items()}
                self.board.scalars(points | {"time/seconds": time}, self.records_seen + place)
                self.next_time = time + self.duration / _MAX_POINTS * (1 - 1e-9)
        self.records_seen += len(times)
