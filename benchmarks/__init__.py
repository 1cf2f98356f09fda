"""Each module measures dynfit beside a peer in one run. Run one alone, as `python -m benchmarks.NAME`."""
