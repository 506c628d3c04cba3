# One Slurm array task for each job. Needs the `cluster` extra.
defaults:
  - submitit_slurm
  - _self_

partition: null
account: null
timeout_min: 60
cpus_per_task: 2
mem_gb: 4
gpus_per_node: null # 1 asks for a GPU for each job, and device=auto then takes it
array_parallelism: 64 # jobs at once
max_num_timeout: 0 # a job that ran out of time would only start again from nothing
