"""The two ways to ground truth: `offline` solves a whole recording, and `live` follows a camera.

Both take one `options.GroundTruthOptions`, and end in `results`. Start reading at `offline.Job.run`.
"""
