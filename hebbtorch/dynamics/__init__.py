"""What a network does in time: solvers, records, Lyapunov exponents, fixed points."""
