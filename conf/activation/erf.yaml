name: erf # erf(h / (sqrt(2) width))
width: 0.7071067811865476 # this gives erf(h)
