defaults:
  - hebbian
  - _self_

name: file
batch: 1 # random starts of the one network
weights_file: null # a square matrix or a list of edges: text, xlsx, NPY, NPZ, MAT, HDF5 or Parquet. It sets neurons
scale: 1.0 # multiplies the weights
spectral_radius: null # or scale them so that the largest eigenvalue has this modulus
transpose: false # true reverses every connection, as for a matrix whose rows send
variable: null # the array or sheet, where a file has several
columns: null # of a list of edges: [source,target,weight], by name or by position from 0
delimiter: null # comma, semicolon, tab, space or bar
decimal: null # point or comma
encoding: null
