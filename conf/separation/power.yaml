name: power # the rule acts on a power of the overlaps, which makes a dense associative memory
exponent: 2
