"""What the benchmarks share: measuring, reporting, simulated loops and the other tools."""
