# For task=beamforming: the users of An et al., 10 m below the feeds, in fading that is correlated in space.
_target_: simtorch.tasks.users.UserChannels
carrier_hz: ${system.carrier_hz}
convention: ${system.convention}
positions: [[10, 10, 9.946465632], [20, 20, 9.946465632], [30, 30, 9.946465632], [40, 40, 9.946465632]] # metres from the last layer
wavefront: plane # plane | spherical: that of the line of sight
k_factor: 0 # Rician, linear; 0 is Rayleigh fading, and null is the line of sight alone
exponent: 3.5 # of the path loss beyond 1 m
power_dbm: 15 # with the antenna's gain
noise_dbm: -104
realizations: 100
batch_size: 32 # fresh channels in each of a predictor's steps
