"""The two ways to ground truth: `offline` solves a whole recording, and `live` follows a camera.

Both take their options as one `options.GroundTruthOptions`. Start reading at `offline.Job.run`.
"""
