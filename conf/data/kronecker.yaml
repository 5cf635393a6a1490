# For task=mimo: Rayleigh fading that is correlated in space at both ends.
_target_: simtorch.tasks.mimo.KroneckerChannels
carrier_hz: ${system.carrier_hz}
convention: ${system.convention}
distance_m: 250
exponent: 3.5
power_dbm: 20
noise_dbm: -110
realizations: 10
