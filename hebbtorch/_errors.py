"""The error that the solvers of all packages share."""


class ConvergenceError(RuntimeError):
    """A solver found no answer that it trusts."""
