"""report.html for a score."""
