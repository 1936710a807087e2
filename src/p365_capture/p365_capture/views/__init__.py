"""MERGED: describe this folder."""
