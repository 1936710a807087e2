"""Comparing methods over sequences and repeated runs: the statistics, their tables and their report."""
