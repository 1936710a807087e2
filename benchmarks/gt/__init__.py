"""Benchmarks of p365_gt."""
