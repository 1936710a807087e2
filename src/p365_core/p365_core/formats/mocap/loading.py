"""Handing an export to the reader of its system."""

from pathlib import Path

from p365_core.formats.mocap.export import Export
from p365_core.formats.mocap.motive import read_motive
from p365_core.formats.mocap.qualisys import read_qualisys
from p365_core.formats.mocap.sheet import Sheet
from p365_core.formats.mocap.vicon import read_vicon
from p365_core.formats.text import AnyPath, reading
from p365_core.formats.trajectories.exports import recognise_export
from p365_core.runtime.errors import InputError

_READERS = {"motive": read_motive, "vicon": read_vicon, "qualisys": read_qualisys}


def read_export(path: AnyPath) -> Export:
    with reading(path):
        found = recognise_export(Path(path))
    if found is None:
        raise InputError.at(
            path, "this is no export of Motive, Vicon or Qualisys", "Export it with its header."
        )
    kind, delimiter = found
    export = Export(path, kind)
    _READERS[kind](Sheet(path, delimiter), export)
    if not export.bodies and not export.markers:
        raise InputError.at(path, "this export has no rigid body and no marker", "Export it again with them.")
    return export
