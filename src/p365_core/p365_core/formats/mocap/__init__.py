"""The text exports of Motive, Vicon and Qualisys: rigid bodies and markers."""

from p365_core.formats.mocap.export import Export
from p365_core.formats.mocap.loading import read_export

__all__ = ["Export", "read_export"]
