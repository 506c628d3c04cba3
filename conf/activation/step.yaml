name: step # high above the threshold, and high - 1 below
threshold: 0.0
high: null # null gives mean zero on standard normal currents
