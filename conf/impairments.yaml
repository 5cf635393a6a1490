# A key for each impairment that robust training takes, all 0. docs/robustness.md lists them.
defaults:
  - /simtorch_impairments@_here_
