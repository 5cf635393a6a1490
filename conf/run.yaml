# `simtorch run`: design the transmitter of Li, An and Yuen.
defaults:
  - _self_
  - command
  - system: paper
  - sim1: optimized
  - sim2: fitted
  - solver: default
  - channel: rayleigh
  - robust: null
  - experiment: null

out: null # null: a folder under outputs/, named after the settings
overwrite: false # replace a finished run that had other settings
store: outputs/store # fitted modulators are kept here for later runs
seed: 0
threads: 2 # fixed, because the last bits of a result depend on it
accelerator: cpu # or cuda, mps: where designs are trained; they are scored on the CPU
power_dbm: 20
accounting: radiated # radiated | injected
loading: fp # fp | water_filling | uniform
