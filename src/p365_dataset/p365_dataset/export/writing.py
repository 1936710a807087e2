"""Runs an export, whole or not at all."""

from pathlib import Path

from p365_core.formats.documents.io import read_document, write_document
from p365_core.runtime import warnings as notices
from p365_core.runtime.errors import InputError
from p365_core.runtime.output import ResultFolder
from p365_core.runtime.output_kinds import EXPORT
from p365_dataset.export.euroc import export_euroc
from p365_dataset.export.princeton import export_sequence
from p365_dataset.export.request import Request
from p365_dataset.export.source import Source
from p365_dataset.export.submission import export_submission
from p365_dataset.export.synthesis import export_colmap, export_nerfstudio
from p365_dataset.export.text import export_kitti, export_tum

_FILES = {"tum": export_tum, "kitti": export_kitti}
_FOLDERS = {
    "euroc": export_euroc,
    "colmap": export_colmap,
    "nerfstudio": export_nerfstudio,
    "princeton365": export_sequence,
}


def write_export(request: Request) -> int:
    """Returns the number of poses written."""
    if request.format == "submission":
        return export_submission(request)
    if request.format in _FILES:
        return _FILES[request.format](Source.read(request.source), request)
    destination = ResultFolder(request.output, EXPORT, [request.source, request.recording])
    destination.check()
    earlier = _earlier_entries(request)
    with notices.collected(every_thread=True) as warnings, destination.staged() as folder:
        count = _FOLDERS[request.format](Source.read(request.source), request, folder)
        entries = sorted(entry.name for entry in folder.iterdir())
        if stale := [name for name in earlier if name not in entries]:
            cause = f"{stale[0]}, from an earlier export, would not match this one"
            raise InputError.at(request.output, cause, "Remove it, or choose another output path.")
        about = {"format": 1, "kind": request.format, "source": request.source, "entries": entries}
        write_document(folder / EXPORT.main_file, about | {"warnings": warnings})
    return count


def _earlier_entries(request: Request) -> list[str]:
    """What an earlier export of the same kind left in the folder."""
    if not (marker := Path(request.output, EXPORT.main_file)).is_file():
        return []
    about = read_document(marker)
    if not isinstance(about, dict) or about.get("kind") != request.format:
        cause = "this folder holds an export in another format"
        raise InputError.at(request.output, cause, "Choose another output path.")
    return [entry.name for entry in request.output.iterdir() if entry.name in (about.get("entries") or ())]
