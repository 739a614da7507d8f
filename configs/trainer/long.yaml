steps: 40000
learning_rate: 0.008
