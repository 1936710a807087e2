"""Small dense estimators that need neither GTSAM nor SciPy: robust least squares, and hand-eye."""
