# For task=beamforming: coupled dipoles at half a wavelength, with every reflection between the layers.
_target_: simtorch.tasks.models.Dipoles
carrier_hz: ${system.carrier_hz}
convention: ${system.convention}
feeds: 4
layers: 3
side: 6 # a step's cost grows as the sixth power of this
thickness_wavelengths: 1.5 # shared equally by the hops
length_wavelengths: 0.25 # of a dipole
radius_wavelengths: 0.002 # of its wire
bits: null
