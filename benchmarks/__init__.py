"""What measures the figures of the manual. Run them with `make bench`."""
