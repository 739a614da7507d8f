joint: mixture
