# For task=classifier: generated seven-segment digits, as masks that a plane wave shines through.
_target_: simtorch.tasks.digits.Digits
train: 20000
validation: 2000
test: 4000
batch_size: 128
