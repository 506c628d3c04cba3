defaults:
  - hebbian
  - _self_

name: sparse
batch: 3
keep: 0.05 # the share of connections that survive dilution
self_couplings: true
