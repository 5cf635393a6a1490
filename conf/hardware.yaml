# What SIM1 and SIM2 have in common. Each option under sim1/ and sim2/ starts from this.
width: 10 # atoms in a row of a hidden layer
bits: 6 # null: continuous phases
pitch_wavelengths: 0.5
gap_wavelengths: 0.5
passive: false # clip each hop's singular values at 1
cell:
  loss_db: 0 # for each layer
  min_amplitude: 1 # below 1: a dip in amplitude around dip_phase_deg
  dip_phase_deg: 0
  steepness: 1.6
  path: null # a measured table, or a folder of Touchstone files; its states take the place of bits
  phase_unit: null # deg | rad, where the table does not say
  amplitude_unit: null # db | linear, likewise
  parameter: null # such as S31; null: the transmission
  phase_column: null # a heading, a part of one, or a position from 0; null: found by its heading
  amplitude_column: null
  frequency_column: null # none: the table is no sweep
  state_column: null # what tells the states of a sweep apart
