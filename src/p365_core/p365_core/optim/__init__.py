"""Small dense estimators that need neither GTSAM nor SciPy."""
