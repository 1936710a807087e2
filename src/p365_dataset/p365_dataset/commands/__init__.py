"""`p365 batch` and `p365 export`."""
