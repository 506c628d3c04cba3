"""Search for near neighbours among points.

Small sets are compared directly, since importing SciPy's trees takes longer than solving most laws.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy

_MAX_SORTED, _MAX_COMPARED = 2**15, 2**18  # with more distances than these, a k-d tree is used


class Neighbours:
    """Answers queries about the rows of `points`."""

    def __init__(self, points: np.ndarray) -> None:
        self.points = points

    @cached_property
    def _tree(self) -> Any:
        return scipy.spatial.KDTree(self.points)

    def _distances(self, others: np.ndarray) -> np.ndarray:
        return np.sqrt(sum((a[:, None] - b) ** 2 for a, b in zip(others.T, self.points.T, strict=True)))

    def nearest(self, others: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
        """For each of `others`, the distances and indices of up to `most` points, the nearest first."""
        count = min(most, len(self.points))
        if len(others) * len(self.points) > _MAX_SORTED:
            distances, indices = self._tree.query(others, k=list(range(1, count + 1)))
            return distances, indices
        distances = self._distances(others)
        indices = distances.argsort(-1, kind="stable")[:, :count]
        return np.take_along_axis(distances, indices, -1), indices

    def pairs(self, radii: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """All (i, j), with i = j among them, where point j is within the radius of point i."""
        if len(self.points) ** 2 <= _MAX_COMPARED:
            first, second = (self._distances(self.points) <= np.reshape(radii, (-1, 1))).nonzero()
            return first, second
        near = self._tree.query_ball_point(self.points, radii)
        return np.repeat(np.arange(len(near)), list(map(len, near))), np.concatenate(near)
