"""Benchmarks of p365_eval."""
