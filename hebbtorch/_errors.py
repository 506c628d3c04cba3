"""The error that the solvers of all packages share."""


class ConvergenceError(RuntimeError):
    """A numerical method stopped without an answer that it can trust.

    It is a `RuntimeError`, and its message says what failed. `simulate` raises it when adaptive steps reach
    `max_steps`. Iterative eigenvalue and linear solvers, the spectral law and the mean field raise it when
    their iterations do not converge.

    Attributes:
        run: Only on an error from `simulate`: the `Run` up to the last record that was reached. Pass it to
            `simulate` as the start to continue.

    Examples:
        >>> net = ht.DenseNetwork([[0.0, -3.0], [3.0, 0.0]], tau=1)
        >>> try:
        ...     ht.simulate(net, [1.0, 0.0], 100, max_steps=10)
        ... except ht.ConvergenceError as error:
        ...     print(error.run.stats.steps + error.run.stats.rejected, error.run.clock < 100)
        10 True
    """
