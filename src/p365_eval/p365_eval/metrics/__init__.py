"""Pairing and aligning two trajectories, their errors, and the mistakes and events behind those."""
