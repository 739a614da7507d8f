"""Long scientific runs. Start each from the repository's top level, as `python -m benchmarks.NAME`."""
