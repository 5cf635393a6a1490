# @package _global_
# A transmitter with no gain in any hop, feed or output: the passive experiment behind a static modulator.
defaults:
  - passive
  - override /sim2: static
  - _self_

sim2:
  layers: 8
  width: 16
  gap_wavelengths: 0.75
  amplify: false
  slot_gain: false
