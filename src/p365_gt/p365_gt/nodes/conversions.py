"""The GT node's results as messages."""

import numpy as np
from geometry_msgs.msg import Point
from p365_msgs import msg
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker, MarkerArray

from p365_capture.names import RIG_FRAME, camera_frame
from p365_core.boards.board import BoardSet
from p365_core.rig import Rig
from p365_core.ros.messages import header, pose_message, pose_with_covariance
from p365_gt.board_map import BoardMap
from p365_gt.names import WORLD_FRAME
from p365_gt.pnp.reprojection import linearise
from p365_gt.sightings import Sightings
from p365_gt.solving.covariance import in_world
from p365_gt.solving.noise import observation_sigmas


def sightings_message(stamp: int, rig: Rig, seen: Sightings) -> msg.Sightings:
    message = msg.Sightings(header=header(stamp, RIG_FRAME))
    if not len(seen):
        return message
    seen = seen.fitted([camera.lens for camera in rig.cameras], guess=True)
    own = seen.camera_from_board[:, 0]
    roots = linearise(seen.observed([camera.lens for camera in rig.cameras]), np.arange(len(seen)), own)[0][
        :, :, :6
    ]
    roots /= observation_sigmas(seen)[:, None, None]
    covariances = in_world(own, np.linalg.inv(roots.transpose(0, 2, 1) @ roots + 1e-2 * np.eye(6)))
    errors = np.sqrt(seen.costs[:, 0] / seen.counts + seen.scatter**2)
    message.sightings = [
        msg.Sighting(
            board=int(seen.boards[i]),
            camera_frame=camera_frame(rig.names[seen.cameras[i]]),
            camera_from_board=pose_with_covariance(own[i], covariances[i]),
            markers=int(seen.markers[i]),
            aligned=bool(seen.aligned[i]),
            reprojection=float(errors[i]),
        )
        for i in range(len(seen))
    ]
    return message


def map_message(stamp: int, boards: BoardSet, board_map: BoardMap) -> msg.BoardMap:
    message = msg.BoardMap(header=header(stamp, WORLD_FRAME))
    for board in board_map.boards:
        width, height = (board_map.print_scale * length for length in boards[board.number].layout.size)
        pose = pose_with_covariance(board.world_from_board, board.covariance)
        message.boards.append(
            msg.Board(
                board=board.number,
                world_from_board=pose,
                width=width,
                height=height,
                sightings=board.sightings,
            )
        )
    return message


def markers_message(stamp: int, boards: BoardSet, board_map: BoardMap) -> MarkerArray:
    """Each board's outline and number, for RViz."""
    markers, colour = [], ColorRGBA(r=0.1, g=0.9, b=1.0, a=1.0)
    for index, board in enumerate(board_map.boards):
        corners = board_map.print_scale * boards[board.number].layout.outline
        common = {"header": header(stamp, WORLD_FRAME), "id": index, "color": colour}
        outline = Marker(
            ns="outline", type=Marker.LINE_STRIP, pose=pose_message(board.world_from_board), **common
        )
        outline.points = [Point(x=x, y=y) for x, y, _ in corners[[0, 1, 2, 3, 0]].tolist()]
        outline.scale.x = 0.005
        label = Marker(ns="number", type=Marker.TEXT_VIEW_FACING, text=str(board.number), **common)
        x, y, z, _ = (board.world_from_board @ [*corners.mean(0), 1]).tolist()
        label.pose.position, label.scale.z = Point(x=x, y=y, z=z), 0.08
        markers += [outline, label]
    return MarkerArray(markers=markers)
