"""Where averaging windows begin and end, in the camera's numbers and its time stamps."""

from tracker.config.schema import Config
from tracker.core.machine import Machine
from tracker.protocol.numbering import Leap

DATES_NS = range(946_684_800 * 10**9, 4 * 10**18)  # 2000 to 2096: no computer has been up for that long
_PAUSE_S, _PAUSE_STROKES = 10.0, 10  # in that time, the sky turns a baseline by under a thousandth
_LARGEST_INT = 2**63 - 1  # that a part can hold


def begin_window(machine: Machine, config: Config, first: int) -> None:
    machine.window_start = min(first, _LARGEST_INT)
    machine.window_end = _LARGEST_INT if machine.endless else min(first + config.average.strokes - 1, _LARGEST_INT)


def window_goes_on(machine: Machine, config: Config, leap: Leap) -> bool:
    """Keep its end in step with a counter that wraps. False if the counter has left the window."""
    if machine.endless:
        return True
    machine.window_end -= leap.wrapped
    return leap.lost >= 0 and 0 <= machine.window_end - leap.number < config.average.strokes


class Pauses:
    """Strokes that are far apart in time belong to no common window. A stamp that is no date is passed over."""

    def __init__(self, config: Config) -> None:
        self.longest_ns = int(1e9 * max(_PAUSE_S, _PAUSE_STROKES / config.modulation.stroke_hz))
        self._last_ns = 0

    def precede(self, t_ns: int) -> bool:
        """Whether one lies before this stamp. Call it for each stroke."""
        last_ns = self._last_ns
        if abs(t_ns - last_ns) <= self.longest_ns:
            self._last_ns = last_ns and t_ns
        elif t_ns in DATES_NS:
            self._last_ns = t_ns
            return last_ns > 0
        return False
