"""The stream of setpoints: f64 [1 + forecast, line], with the rest of each answer in its keywords."""

import struct
import time
from collections.abc import Sequence
from typing import Any

from tracker.streams.follower import Follower
from tracker.streams.header import KEYWORD_BYTES, Layout, stream_path
from tracker.streams.writer import KEYWORD, VALUE_AT, Keyword

STATES = ("open", "searching", "verifying", "tracking", "holding")
# After STROKE come these, each for every line in turn. The comment of a line's STATE is its telescope's name.
_MEASURES = {"OPD": "nm, NaN with no fringe", "SIGMA": "nm, the OPD's standard error", "SNR": "0 with no fringe"}


def keywords(telescopes: Sequence[str]) -> list[Keyword]:
    return [
        Keyword("STROKE", "L", "the stroke that this answers"),
        *(Keyword(f"STATE{n}", "L", name) for n, name in enumerate(telescopes)),
        *(Keyword(f"{name}{n}", "D", unit) for name, unit in _MEASURES.items() for n in range(len(telescopes))),
    ]


class SetpointReader:
    def __init__(self, endpoint: str) -> None:
        self._follower = Follower(stream_path(endpoint), keywords=True)
        self._follower.begin()
        self.problem: str | None = None  # why there was no answer, if that is known

    def newest(self, timeout_s: float) -> dict[str, Any] | None:
        """An answer that has not been returned yet, with the keys of a correction. An array's has only its lines'."""
        follower, deadline_s, self.problem = self._follower, time.monotonic() + timeout_s, None
        while (image := follower.take(max(deadline_s - time.monotonic(), 0.0))) and follower.stream:
            try:
                return _correction(follower.stream.layout, *image[1:])
            except ValueError:
                self.problem = "it is no stream of a tracker's setpoints, or was made without room for their keywords"
        self.problem = self.problem or follower.problem
        return None

    def close(self) -> None:
        self._follower.close()


def _correction(layout: Layout, t_ns: int, data: bytes) -> dict[str, Any]:
    (rows, lines), start = layout.shape, layout.keywords_at - layout.pixels_at
    places = range(start, len(data), KEYWORD_BYTES)[: (count := 1 + (1 + len(_MEASURES)) * lines)]
    if layout.dtype != "<f8" or len(places) < count or not data.startswith(b"STROKE\0", start):
        raise ValueError
    plan = struct.unpack_from(f"<{rows * lines}d", data)
    stroke, *states = (struct.unpack_from("<q", data, at + VALUE_AT)[0] for at in places[: 1 + lines])
    measures = [struct.unpack_from("<d", data, at + VALUE_AT)[0] for at in places[1 + lines :]]
    if not all(0 <= state < len(STATES) for state in states):
        raise ValueError
    by_line: dict[tuple[str, str], Sequence[Any]] = {
        ("state", "states"): [STATES[state] for state in states],
        ("setpoint_nm", "setpoints_nm"): plan[:lines],
        ("forecast_nm", "forecasts_nm"): [plan[lines + n :: lines] for n in range(lines)],
        ("opd_nm", "residuals_nm"): [value if value == value else None for value in measures[:lines]],
        ("opd_sigma_nm", "residual_sigmas_nm"): [value if value == value else None for value in measures[lines:-lines]],
        ("snr", "residual_snrs"): measures[-lines:],
    }
    message = {"v": 1, "stroke": stroke, "t_ns": t_ns}
    if lines == 1:
        return message | {one: values[0] for (one, _), values in by_line.items()}
    names = [KEYWORD.unpack_from(data, at)[2].rstrip(b"\0").decode(errors="ignore") for at in places[1 : 1 + lines]]
    return message | {"telescopes": names} | {every: values for (_, every), values in by_line.items()}
