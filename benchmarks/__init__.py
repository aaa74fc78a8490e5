"""Speed and memory targets, checked beside the peers. Run `python -m benchmarks [NAME...]`."""
