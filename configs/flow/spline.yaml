# zuko's neural spline flow.
joint: spline
hidden: 64
