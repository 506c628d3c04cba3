name: euler
dt: null # seconds; null is tau/20, or tau/2 for Lyapunov exponents
