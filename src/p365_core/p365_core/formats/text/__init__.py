"""Text files and the one table parser.

`files` decodes a file into lines, `cells` splits a line and parses its values, `header` reads the names and
units of columns, `table` reads the rows, and `stamps` infers the unit of timestamps that name none.
"""
