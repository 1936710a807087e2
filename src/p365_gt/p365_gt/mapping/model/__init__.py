"""What mapping works on: its inputs, its estimate, and the saved map."""
