"""A delay-line controller. Put your driver's calls into `Stage`.

python examples/delay_line.py tcp://127.0.0.1:5551 --seconds 10
"""

import argparse
import math
import time

from tracker.client import Corrections, SetpointPath, Silence

SILENCE_S = 0.1
SERVO_S = 0.00025
MOST_STEP_NM = 1000.0  # a stroke


class Stage:
    """Stands in for the hardware."""

    def __init__(self) -> None:
        self.position_nm = 0.0

    def move_to(self, position_nm: float) -> None:
        self.position_nm = position_nm


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("endpoint")
    parser.add_argument("--seconds", type=float, default=math.inf)
    parser.add_argument("--telescope", help="in an array")
    parser.add_argument("--stroke-hz", type=float, default=1000.0)
    parser.add_argument("--delay-strokes", type=int, default=2)
    arguments = parser.parse_args()
    stage, path = Stage(), SetpointPath(arguments.stroke_hz, arguments.delay_strokes)
    state, now, heard_s, moved_s = "", "", None, time.monotonic()
    end_s = moved_s + arguments.seconds
    with Corrections(arguments.endpoint, telescope=arguments.telescope) as corrections:
        while time.monotonic() < end_s:
            time.sleep(SERVO_S)
            try:
                correction = corrections.newest(SILENCE_S if heard_s is None else 0)
                path.add(correction)
                now, heard_s = correction.state, time.monotonic()
            except Silence:
                if heard_s is None or time.monotonic() - heard_s > SILENCE_S:
                    now = "silent"  # the path follows its forecast, and then holds
            if heard_s is not None:
                # Corrections may have been missed, so the hardware keeps its own limit on speed.
                before_s, moved_s = moved_s, time.monotonic()
                most_nm = MOST_STEP_NM * min((moved_s - before_s) * arguments.stroke_hz, 1.0)
                step_nm = path.at(time.time_ns()) - stage.position_nm
                stage.move_to(stage.position_nm + max(-most_nm, min(step_nm, most_nm)))
            if now != state:
                state = now
                print(f"{state} at {stage.position_nm:.0f} nm", flush=True)


if __name__ == "__main__":
    main()
