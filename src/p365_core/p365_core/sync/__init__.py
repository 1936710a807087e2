"""Time synchronisation: the offset and drift between two clocks, from a motion that both recorded."""
