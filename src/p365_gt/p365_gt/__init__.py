"""Ground truth from printed boards."""
