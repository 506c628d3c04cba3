name: spectrum
current_variance: 0.0 # 0 is J itself; above that, the Jacobian at Gaussian currents
grid: 200 # points along each side of the maps
