"""Which populations feed back on which.

Ordered by who drives whom, J is block triangular. So its eigenvalues are those of the groups of populations that
share a feedback loop, and the couplings that run one way between such groups change only the eigenvectors.
"""

from functools import cached_property

import numpy as np


class Loops:
    """The feedback loops among populations, where `drives[k, l]` says whether l sends to k.

    `reaches[k, l]` says whether any path leads from l to k, and `share_a_loop[k, l]` whether paths lead both
    ways.
    """

    def __init__(self, drives: np.ndarray) -> None:
        reaches = drives
        for _ in range(len(drives).bit_length()):
            reaches = reaches | (reaches @ reaches)
        self.drives, self.reaches, self.share_a_loop = drives, reaches, reaches & reaches.T

    @cached_property
    def groups(self) -> list[np.ndarray]:
        """The populations in each group. One that is on no loop is in no group."""
        return [np.flatnonzero(row) for row in np.unique(self.share_a_loop, axis=0) if row.any()]

    @cached_property
    def is_passive(self) -> np.ndarray:
        """Whether each population is on no loop."""
        return ~self.share_a_loop.diagonal()

    @cached_property
    def averaging(self) -> np.ndarray:
        """The matrix that gives each population the mean over its group, and a passive one its own value."""
        together = self.share_a_loop | np.diag(self.is_passive)
        return together / together.sum(0)
