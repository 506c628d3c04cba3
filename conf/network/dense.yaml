defaults:
  - hebbian
  - _self_

name: dense
keep: 1.0 # the share of connections that survive dilution
self_couplings: true
