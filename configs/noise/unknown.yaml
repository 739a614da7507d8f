# For scans whose σ cannot be estimated: the posterior averages over this range.
kind: rician  # use gaussian for direction averages
known: false
snr_min: 10
snr_max: 1000
