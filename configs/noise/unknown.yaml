# For scans whose σ cannot be estimated: the posterior averages over this range.
kind: rician
known: false
snr_min: 10
snr_max: 1000
