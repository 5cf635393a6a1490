# For task=beamforming: users within the Fraunhofer distance, about 1 m. The first two differ only in range.
defaults:
  - far_field
  - _self_

positions: [[0, 0, 0.05], [0, 0, 0.2], [0.05, 0, 0.1], [-0.06, 0, 0.15]]
wavefront: spherical
k_factor: 100
exponent: 2
power_dbm: -50
