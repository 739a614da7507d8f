name: sandix
options:
  pulses: finite  # or short
