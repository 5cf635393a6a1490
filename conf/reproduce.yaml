# `simtorch reproduce`: the figures of Li, An and Yuen, and a test of their claims. See docs/studies.md.
defaults:
  - _self_
  - command
  - system: paper
  - sim1: optimized
  - sim2: fitted
  - solver: paper
  - channel: rayleigh
  - robust: null
  - scale: quick
  - experiment: null
  - study: null

figures: [1, 2, 3, 4, 5, 6, 7, 8, 9]
sweeps: {} # your own, by name: each has a key, values, and optionally series and metrics
workers: null # jobs handed to hydra/launcher; null: joblib's n_jobs, or 4 on other launchers

out: null # null: a folder under outputs/, named after the settings
overwrite: false # redraw a finished study, or replace one that had other settings
store: outputs/store # finished points and fitted modulators are kept here
seed: 0
threads: 1 # for each point, so that one worker fills one core
accelerator: cpu # or cuda, mps: where designs are trained; they are scored on the CPU
power_dbm: 20
accounting: radiated # radiated | injected
loading: fp # fp | water_filling | uniform
