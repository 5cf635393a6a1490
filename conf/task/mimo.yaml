# @package _global_
# An et al., JSAC 2023: two stacks turn a MIMO channel into its strongest parallel streams.
defaults:
  - /model: pair
  - /data: kronecker

task:
  _target_: simtorch.tasks.mimo.Mimo
  steps: 200 # of Adam, for each channel
  newton_steps: 10
