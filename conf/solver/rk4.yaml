name: rk4
dt: null # seconds; null is tau/10
