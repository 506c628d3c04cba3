name: fixed_points
guesses: 16 # for each network, besides the state at rest
jitter: 0.5 # standard deviation of the noise on the patterns that the guesses start from
duration: 0.5 # seconds that each guess runs freely before Newton's method takes over
