"""Benchmarks of p365_dataset."""
