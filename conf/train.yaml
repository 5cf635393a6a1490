# `simtorch train`: run a task. Each task chooses its own model and data, which the command line can replace.
defaults:
  - _self_
  - command
  - task: beamforming
  - predictor: null
  - experiment: null

out: null # null: a folder under outputs/, named after the settings
overwrite: false # replace a finished run that had other settings
seed: 0
threads: 2 # fixed, because the last bits of a result depend on it
accelerator: cpu # or cuda, mps: where modules are trained; they are scored on the CPU
system:
  carrier_hz: 28.0e+9
  convention: null # physics | engineering; null is physics
