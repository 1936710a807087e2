"""Benchmarks of p365_calib."""
