"""Text files, and the tables of numbers in them."""
