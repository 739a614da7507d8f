name: nexi
options:
  pulses: finite  # or short
