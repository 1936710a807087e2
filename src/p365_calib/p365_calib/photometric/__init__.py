"""`p365 calibrate photometric`: a camera's inverse response and its vignette, in TUM monoVO's files."""
