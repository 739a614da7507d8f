model:
  name: custom
  source: my_model.py:Everything
  prior: {}
  free_water_diffusivity: 3.0
  options: {}
  ideal_tissue: false
protocol:
  name: coelho_sde
  bval: null
  bvec: null
  grad: null
  bshape: null
  small_delta: '12'
  big_delta: '30'
  te: null
noise:
  kind: rician
  coils: 1
  snr_min: 3.0
  snr_max: 300.0
  known: true
  scatter: 1.0
summary:
  name: null
flow:
  joint: mixture
  width: 16
  blocks: 1
  hidden: 8
  components: 4
  gated: false
trainer:
  recipe: simulate
  steps: 150
  batch_size: 512
  reuse: 3
  round_size: 16
  protocols: 0
  optimizer: soap
  learning_rate: 0.012
  check_size: 500
  closed_form_size: 100000
  max_epochs: 1000
  seed: 0
start: null
out: mine
overwrite: false
device: cpu
threads: null
