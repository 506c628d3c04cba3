# Jobs side by side on this machine, each with its share of the cores. Needs the `cluster` extra.
defaults:
  - joblib
  - _self_

n_jobs: -1 # one for each core
batch_size: 1
