# @package _global_
# One posterior for every protocol and kind of noise, as those in checkpoints/ are.
defaults:
  - override /protocol: any
flow:
  blocks: 6
  gated: true
trainer:
  steps: 28000
  protocols: 4000
  round_size: 96
  learning_rate: 0.002
