"""Questions put to a network or a run: Lyapunov exponents, fixed points, measures, and measured capacity."""
