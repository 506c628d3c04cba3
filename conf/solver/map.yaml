name: map # Euler steps as the model itself
dt: null # seconds; null is tau
