"""`p365 reconstruct`: structure from motion on 360 frames, adjusted together with boards and an IMU.

Start with `pipeline.py`. `features/` turns frames into keyframes and matches, `colmap.py` gives the first
model, `refinement.py` adjusts it with the estimator, and `results/` judges and writes it.
"""
