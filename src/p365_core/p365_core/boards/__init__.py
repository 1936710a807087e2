"""Printed boards: their description, geometry and pattern."""
