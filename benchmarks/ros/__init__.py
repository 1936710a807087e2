"""Benchmarks of the nodes and of their transport."""
