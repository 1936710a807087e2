"""Recordings, rendered views and the simulator."""

from typing import TYPE_CHECKING

from p365_core.runtime.startup import exports

if TYPE_CHECKING:
    from p365_capture.recordings.recording import open_recording
    from p365_capture.recordings.stream import Frame

__all__ = ["Frame", "open_recording"]
__getattr__ = exports(__name__, {"recordings.stream": ["Frame"], "recordings.recording": ["open_recording"]})
