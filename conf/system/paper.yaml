users: 4
ports: 6
subcarriers: 16
cp: 4 # samples in the cyclic prefix
carrier_hz: 28.0e9
bandwidth_hz: 100.0e6
noise_density_dbm_hz: -174
noise_figure_db: 7
convention: null # of your tables and channels: engineering, exp(+jwt), or physics; null: physics, unconfirmed
