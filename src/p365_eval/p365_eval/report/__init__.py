"""A score for people: terminal text, comparison tables and report.html."""
