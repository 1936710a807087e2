"""Benchmarks on takes that `p365 simulate` makes with flaws."""
