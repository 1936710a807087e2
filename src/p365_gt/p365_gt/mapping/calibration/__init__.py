"""Self-calibration from the recording itself, and the error budget that follows from it.

`model` has what can be calibrated and its priors, `selection` frees what predicts held-out data better, and
`error_budget` carries what remains uncertain into the poses.
"""
