"""From a refined model to its uncertainty, each frame's status, the warnings, the files and the report."""
