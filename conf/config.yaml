defaults:
  - _self_
  - rule: deep
  - network: hebbian
  - activation: tanh
  - cell: plain
  - plasticity: linear
  - populations: none
  - separation: none
  - solver: dopri5
  - task: recall
  - experiment: null
  - override hydra/job_logging: none

experiment: null
name: null # a named run goes to outputs/<name> and resumes there
seed: 0
device: auto # cpu, cuda, cuda:N; auto takes a GPU where one works
dtype: float32
plots: true
objective: null # the metric, or a list of them, that a job returns to an optimising sweeper

hydra:
  run:
    dir: ${hebbtorch.folder:${name}}
  sweep:
    dir: ${hebbtorch.folder:${name}}
    subdir: ${hebbtorch.job:${hydra.overrides.task},${hydra.sweep.dir},${hebbtorch.fixed:${hydra.overrides.task}}}
  output_subdir: null # summary.json holds the config; Hydra would rewrite its copy before any check
  job:
    name: hebbtorch
    chdir: false
  callbacks:
    lifecycle:
      _target_: hebbtorch.app.main.Lifecycle
  help:
    header: |
      hebbtorch simulates deep-Hebbian networks and solves their spectra.

        hebbtorch                                    replay a sequence, at the paper's size
        hebbtorch task=spectrum network.alpha=0.3    choose a task and change settings
        hebbtorch -m name=gains rule.gamma=0.9,1.5   sweep, and resume under the same name
    footer: ""
