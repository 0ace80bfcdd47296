"""Speed and accuracy measurements. Run them all with `python -m benchmarks`."""
