"""Whole datasets: batches and exports. Its interface is the `p365` command."""
