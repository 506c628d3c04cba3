from unittest import mock

import torch

from hebbtorch.kernels import threads


def with_threads(work):
    """Return the results of `work` on one thread, three OpenMP threads and three Python threads.

    The threads are used however small the work is.
    """
    before, team, results = torch.get_num_threads(), threads.team, []
    try:
        for count, openmp in ((1, threads._OPENMP), (3, threads._OPENMP), (3, None)):
            torch.set_num_threads(count)
            with mock.patch.multiple(threads, _OPENMP=openmp, team=lambda size: team(size * 2**30)):
                results.append(work())
    finally:
        torch.set_num_threads(before)
    return results
