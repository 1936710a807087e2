"""Writers of small sample files in the formats that p365 reads."""
