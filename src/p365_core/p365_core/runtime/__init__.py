"""What every command needs to run: errors, warnings, safe output, the terminal and a fast start."""
