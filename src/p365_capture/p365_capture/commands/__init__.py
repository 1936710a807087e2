"""Subcommands of `p365`."""
