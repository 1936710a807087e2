"""Ground truth and scores for many sequences, on a Dask cluster."""
