"""A camera adapter that needs only pyzmq and msgpack. Put your driver's calls into `read_stroke`.

python examples/camera.py tcp://127.0.0.1:5550 --seconds 10
"""

import argparse
import math
import os
import struct
import time

import msgpack
import zmq

BINS, STROKE_NM, STROKE_HZ = 8, 900.0, 1000.0
WAVELENGTHS_NM = (532.0, 632.8)  # one a channel, as in camera.toml


def read_stroke(due_s: float) -> bytes:
    """Stands in for the hardware: waits for a stroke, and returns two lasers' counts at an OPD of 50 nm."""
    time.sleep(max(0.0, due_s - time.monotonic()))
    centres_nm = [(i + 0.5 - BINS / 2) * STROKE_NM / BINS for i in range(BINS)]
    counts = [
        round(20_000 * (1 + 0.8 * math.sin(2 * math.pi * (50 + x) / wavelength)))
        for x in centres_nm
        for wavelength in WAVELENGTHS_NM
    ]
    return struct.pack(f"<{len(counts)}H", *counts)


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("endpoint")
    parser.add_argument("--seconds", type=float, default=math.inf)
    arguments = parser.parse_args()
    with zmq.Context() as context, context.socket(zmq.PUB) as frames:
        frames.linger = 1000
        os.umask(0o007)  # so that the daemon, which shares this group, can connect to an ipc:// endpoint
        frames.bind(arguments.endpoint)
        stroke, start_s = 0, time.monotonic()
        while stroke < arguments.seconds * STROKE_HZ:
            counts = read_stroke(start_s + (stroke + 1) / STROKE_HZ)
            # Use the camera's own counter, so that the tracker sees what was lost.
            # Add "delay_line_nm" if the delay line has metrology.
            frames.send(
                msgpack.packb(
                    {
                        "v": 1,
                        "stroke": stroke,
                        "t_ns": time.time_ns(),
                        "dtype": "<u2",
                        "shape": [BINS, len(WAVELENGTHS_NM)],
                        "counts": counts,
                    }
                )
            )
            stroke += 1


if __name__ == "__main__":
    main()
