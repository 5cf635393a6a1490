# Phase shifters on SIM1's feeds apply the ramp, and SIM2 is a fixed combiner. See docs/static.md.
defaults:
  - fitted
  - _self_

kind: static
layers: 5
passive: true
