"""What several tests share: simulated sites and walks, sample files, and the ROS harness."""

from pathlib import Path

import p365_core

# The checkout whose code is under test. It is the release's while the contract is being recorded.
CHECKOUT = Path(p365_core.__file__).resolve().parents[3]
