"""What the tests and the benchmarks share: data, simulators written apart from the package, and scores."""
