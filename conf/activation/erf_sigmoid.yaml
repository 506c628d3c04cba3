name: erf_sigmoid # rises from 0 to 1
threshold: 0.22
width: 0.1
