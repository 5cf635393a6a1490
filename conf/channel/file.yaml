# Your own channels, as linear amplitude gains. See docs/channels.md.
kind: file
path: null  # .npy, .npz, .mat or HDF5
realizations: null  # null: all
axes: null  # null: the preset's, or else [realization,subcarrier,user,port]
preset: null  # sionna, quadriga or deepmimo
uplink: false  # the preset's array has the users transmitting
variable: null  # needed where the file holds several arrays
select:  # each an index, a list, or "start:stop:step" (in quotes, in a YAML file)
  realization: null
  user: null
  port: null
  subcarrier: null
  tap: null
  path: null
  antenna: null
  transmitter: null
  time: null
order: null  # of the subcarriers, dft or centered; null: the preset's, or else dft
fft_size: null  # DeepMIMO's total number of subcarriers; gains are multiplied by its square root
delays: null  # with a path axis: the variable that holds delays in seconds
delay_axes: null
group_users: false  # deal a long list of users into realisations of system.users
snr_db: null  # rescale to this mean SNR; for gains without path loss
