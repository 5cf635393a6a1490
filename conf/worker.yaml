# One of a study's workers, as a launcher sees it. Not a command.
defaults:
  - command
  - _self_

worker: 0
