"""How far away a scene is: a sample of depths, from whatever the user has."""

from p365_eval.depth.loading import load_depth

__all__ = ["load_depth"]
