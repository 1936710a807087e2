"""Recordings, rendered views and the simulator."""

from typing import TYPE_CHECKING

from p365_core.runtime.startup import exports

if TYPE_CHECKING:
    from p365_capture.frames import Frame
    from p365_capture.recordings import open_recording

__all__ = ["Frame", "open_recording"]
__getattr__ = exports(__name__, {"frames": ["Frame"], "recordings": ["open_recording"]})
