kind: rician
