"""Storage files that were never closed or were cut short, read from the front without their index."""
