"""Benchmarks against peers, and the accuracy campaign. Run `python -m bench --help`."""
