name: dopri5
rtol: 5.0e-5
atol: 1.0e-7
max_step: null # seconds; null is 10 tau
max_steps: null # in all; null allows 5,000 within any tau/10
