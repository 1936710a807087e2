"""Simulated sites, walks and surveys, with their truth."""
