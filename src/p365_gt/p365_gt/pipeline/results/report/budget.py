"""The error budget and the self-calibration of a summary.json in words, for the terminal and the report."""

import math
from typing import Any, NamedTuple

from p365_core.report import blocks
from p365_core.report.blocks import Html, number
from p365_gt.mapping.calibration.error_budget import CAUSES
from p365_gt.mapping.settings import parse_parts


class _Cause(NamedTuple):
    name: str
    meaning: str
    remedy: str


_CAUSES = {
    "print_scale": _Cause(
        "print scale",
        "The sheets' true size, which no image shows",
        "Measure a sheet along its rulers, and add measured_width and measured_height to the boards file.",
    ),
    "imu_scale": _Cause(
        "IMU's scale",
        "The accelerometer's gain, which sets the walk's size",
        "Lay a few boards on the way, and give --boards.",
    ),
    "odometry_scale": _Cause(
        "odometry's scale",
        "The size of the odometry's path, which the walk takes on",
        "Lay a few boards on the way, and give --boards.",
    ),
    "lens": _Cause(
        "lens",
        "The focal lengths, centres and distortion",
        "Calibrate the lens with p365 calibrate intrinsics, or film the boards from more angles.",
    ),
    "rig": _Cause(
        "rig",
        "The cameras' poses on the rig",
        "Calibrate with p365 calibrate rig, or turn the rig so that each board passes from lens to lens.",
    ),
    "readout": _Cause(
        "readout", "The rolling shutter's time", "Turn the camera more slowly, or give its --readout."
    ),
    "board_shape": _Cause(
        "board shape",
        "The sheets' bends and aspect, and the markers' growth",
        "Glue the sheets to stiff panels, and film each from several sides.",
    ),
    "stitching": _Cause(
        "stitching",
        "The centres and the corrections of a 360 video's two hemispheres",
        "Give the camera's own fisheye images, or turn it so that each board passes from lens to lens.",
    ),
    "stabilisation": _Cause(
        "stabilisation",
        "Each image's shift against the lens",
        "Film again with electronic and optical stabilisation off.",
    ),
    "frame_times": _Cause(
        "frame times",
        "The motion between a frame's exposure and its stamp, in a video whose rate was converted",
        "Give the camera's own file.",
    ),
    "persistent": _Cause(
        "lasting errors",
        "What no model explains and no average removes, found by resampling",
        "Keep more boards in view, flat and evenly lit, and pass them from several sides.",
    ),
    "noise": _Cause(
        "noise", "The images' noise", "Film nearer to the boards, or keep more or larger ones in view."
    ),
}
# `p365 reconstruct` holds the calibration, and rests on the scene's features.
_RECONSTRUCTION_REMEDIES = {
    "lens": "Calibrate the lenses with p365 calibrate intrinsics, or give the rig.yaml of a p365 gt result.",
    "rig": "Calibrate the rig with p365 calibrate rig, or give the rig.yaml of a p365 gt result.",
    "readout": "Turn the camera more slowly, or put its readout in the calibration.",
    "persistent": "Close more loops, lay boards along the way, and keep whatever moves out of view.",
    "noise": "Close more loops, lay boards along the way, or give an IMU.",
}
_IN_PIXELS = "fx", "fy", "cx", "cy"


def cause_name(key: str) -> str:
    """A term of the budget, in words."""
    return _CAUSES[key].name


def millimetres(metres: float) -> str:
    """An expected error, to the two digits that it deserves."""
    return number(1000 * metres, "mm", 2)


def _length(summary: dict[str, Any], size: float) -> str:
    """The same for a result that may have an arbitrary scale."""
    return number(size, "units", 2) if summary.get("scale_from") == [] else millimetres(size)


def budget_rows(summary: dict[str, Any]) -> dict[str, str]:
    """The terminal's leading lines."""
    total, shape = (_length(summary, summary["error_budget"][key]) for key in ("total", "shape"))
    return {
        "Error": f"{total} RMS expected, and {shape} in shape alone",
        "From": ", ".join(f"{cause.name} {_length(summary, size)}" for cause, size in ranked_terms(summary)),
        "To lower it": advice(summary),
    }


def budget_headline(summary: dict[str, Any]) -> tuple[str, str, str]:
    """The title, value and note of the report's first figure."""
    total, shape = (_length(summary, summary["error_budget"][key]) for key in ("total", "shape"))
    return "Expected error", total, f"RMS, from every cause\n{shape} in shape alone"


def ranked_terms(summary: dict[str, Any]) -> list[tuple[_Cause, float]]:
    """The causes that add to the error, with their metres, from the largest."""
    terms = sorted(summary["error_budget"]["terms"].items(), key=lambda term: -term[1])
    return [(_cause(key, summary), size) for key, size in terms if size > 0]


def _cause(key: str, summary: dict[str, Any]) -> _Cause:
    """A cause, with the remedy that is left after what the user has already done."""
    cause, settings = _CAUSES[key], summary["settings"]
    remedy = cause.remedy
    if key == "print_scale" and settings["saved_map"]:
        remedy = "The saved map sets the scale. Make it with a few long --distances between boards."
    elif key == "print_scale" and summary["print_measured"]:
        remedy = "Tape-measure a few long distances between boards, and give them with --distances."
    elif "keyframes" in summary:
        remedy = _RECONSTRUCTION_REMEDIES.get(key, remedy)
    elif parse_parts(settings["hold"]).intersection(CAUSES.get(key, ())):
        remedy = f"Let the take solve the {cause.name}: leave it out of --hold."
    elif key == "readout" and settings["readout"] is not None:
        remedy = "Let the take solve the readout: leave out --readout."
    return cause._replace(remedy=remedy)


def advice(summary: dict[str, Any]) -> str:
    """What to do about the largest term, and the total that the others leave."""
    terms = ranked_terms(summary)
    if not terms:
        return "Nothing."
    rest = math.hypot(*(size for _, size in terms[1:]))
    return f"{terms[0][0].remedy} The other causes leave {_length(summary, rest)}."


def calibration_changes(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """The name and the change of each part that self-calibration solved."""
    record = summary["calibration"]
    rows = [(f"Lens {camera}", _lens_change(changes)) for camera, changes in record["lenses"].items()]
    for camera, change in summary["extrinsics"].items():
        distance, angle = 1000 * change["position_change"], change["rotation_change_deg"]
        sigmas = f"{1000 * change['position_sigma']:.2f} mm, {change['rotation_sigma_deg']:.4f} deg"
        rows.append((f"Moved {camera}", f"{distance:.2f} mm, {angle:.4f} deg on the rig (sigma {sigmas})"))
    if stitching := summary.get("stitching"):
        apart, band = 1000 * stitching["baseline"], stitching["band_deg"]
        rows.append(
            ("Stitching", f"two centres {apart:.1f} mm apart; not used within {band:g} deg of the seam")
        )
    if readouts := [each["seconds"] for each in summary["readout"].values() if each["sigma"]]:
        rows.append(("Readout", ", ".join(f"{1000 * seconds:.2f} ms" for seconds in readouts)))
    if growths := record["marker_growth_px"].values():
        rows.append(("Marker growth", ", ".join(f"{growth:+.2f} px" for growth in growths)))
    if "aspect" in record["solved"]:
        aspect, shear = 100 * record["print_aspect"], 100 * record["print_shear"]
        rows.append(("Print aspect", f"width over height {aspect:+.2f} %, shear {shear:+.2f} %"))
    if "warp" in record["solved"]:
        rows.append(("Sheets", f"bent by up to {millimetres(record['board_warp_max'])}"))
    if "ripple" in record["solved"]:
        rows.append(("Ripple", f"finer bends and stretch of up to {millimetres(record['board_ripple_max'])}"))
    return rows


def _lens_change(changes: dict[str, dict[str, float]]) -> str:
    pixels = ", ".join(f"{name} {changes[name]['change']:+.2f}" for name in _IN_PIXELS if name in changes)
    others = ", ".join(name for name in changes if name not in _IN_PIXELS)
    return "; ".join(text for text, names in ((f"{pixels} px", pixels), (f"new {others}", others)) if names)


def calibration_section(summary: dict[str, Any]) -> Html:
    """What self-calibration changed."""
    rows = calibration_changes(summary)
    text = "A part is solved only if that predicts held-out stretches of the take better. "
    text += "rig.yaml and map.yaml have the new values." if rows else "Nothing was changed."
    table = blocks.table(("Part", "Change from what was given"), rows, [0, 1]) if rows else None
    return blocks.section("Self-calibration", blocks.note(text), table)


def budget_section(summary: dict[str, Any]) -> Html:
    """The terms of the error budget, and the action that would lower it most."""
    total = summary["error_budget"]["total"]
    rows = [
        [
            cause.name[0].upper() + cause.name[1:],
            _length(summary, size),
            f"{100 * (size / total) ** 2:.0f}",
            cause.meaning,
        ]
        for cause, size in ranked_terms(summary)
    ]
    text = (
        "The expected RMS position error after a rigid fit to the truth, by cause. Squares add up, "
        "so only the largest are worth lowering. A calibration counts by what is still unknown."
    )
    return blocks.section(
        f"Error budget: {_length(summary, total)}",
        blocks.tag("p", blocks.tag("strong", "To lower it most: "), advice(summary)),
        blocks.note(text),
        blocks.table(("Cause", "Error", "Share (%)", "What it is"), rows, [0, 3]),
    )
