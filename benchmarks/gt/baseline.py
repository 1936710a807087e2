"""Decodes a video's luma on one thread, and with `detect` runs OpenCV's detectMarkers on every frame.

Prints the CPU seconds of that loop alone, so imports do not flatter the comparison.
"""

import sys
import time

import av
import cv2
import numpy as np


def main(path: str, detect: bool) -> None:
    cv2.setNumThreads(1)
    detector = cv2.aruco.ArucoDetector(cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_4X4_1000))
    start = time.process_time()
    with av.open(path) as container:
        container.streams.video[0].thread_count = 1
        for frame in container.decode(video=0):
            luma = np.frombuffer(frame.planes[0], np.uint8).reshape(frame.height, -1)[:, : frame.width]
            if detect:
                detector.detectMarkers(luma)
    print(time.process_time() - start)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:] == ["detect"])
