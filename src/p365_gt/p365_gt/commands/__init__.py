"""Subcommands of `p365`. Each imports its library code when it runs, so that `--help` stays fast."""
