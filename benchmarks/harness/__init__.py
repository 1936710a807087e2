"""What the benchmarks share: measuring, reporting, simulated loops, the release and the other tools."""
