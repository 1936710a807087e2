"""The offset between two clocks: from motion, a flash or a sound."""
