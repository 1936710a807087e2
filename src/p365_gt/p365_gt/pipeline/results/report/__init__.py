"""report.html of a result folder."""
