"""From a solution to the result folder.

`assessment` decides which poses and boards to trust, `warnings` says what is doubtful, `folder` writes it.
"""
