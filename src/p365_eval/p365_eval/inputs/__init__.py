"""What a score is computed from: the reference, the estimates, their body frames, and the scene's depth."""
