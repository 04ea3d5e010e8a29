"""Ten minutes of each baseline's SNR and each beam's flux, from the daemon's status."""

from collections import deque
from typing import Any

import numpy as np

from tracker.arrays import Floats
from tracker.monitor.history import rounded

_STATUSES = 3000  # over ten minutes of them
_POINTS = 240
_LEAST_S = 60.0  # a status is a mean over a second, so a shorter history would show nothing
_GAP_S = 2.0  # without a status: the lines break there


class Trends:
    def __init__(self) -> None:
        self._pairs: list[list[str]] = []
        self._telescopes: list[str] = []
        self._rows: deque[list[Any]] = deque(maxlen=_STATUSES)  # time; SNRs, fluxes by baseline; by beam

    def add(self, status: dict[str, Any], now_s: float) -> None:
        baselines = status.get("baselines") or [status | {"baseline": ["First beam", "Second beam"]}]
        pairs = [own["baseline"] for own in baselines]
        telescopes = list(status.get("telescopes") or ()) if "baselines" in status else pairs[0]
        if not telescopes:  # the daemon is starting
            return
        if (pairs, telescopes) != (self._pairs, self._telescopes):
            self._pairs, self._telescopes = pairs, telescopes
            self._rows.clear()
        beams = status.get("beam_flux_e") or [None] * len(telescopes)
        values = [*(own.get(key) for key in ("snr", "flux_e") for own in baselines), *beams]
        if self._rows and now_s - self._rows[-1][0] > _GAP_S:
            self._rows.extend([at_s, *[None] * len(values)] for at_s in (self._rows[-1][0] + 0.5, now_s - 0.5))
        self._rows.append([now_s, *(values if status.get("stroke_rate_hz") else [None] * len(values))])

    def snapshot(self, seconds: float, now_s: float) -> dict[str, Any]:
        """Series are [name, time]."""
        seconds, count = max(seconds, _LEAST_S), len(self._pairs)
        recent = [row for row in self._rows if row[0] > now_s - seconds]
        rows = np.array(recent, float).reshape(-1, 1 + 2 * count + len(self._telescopes))
        # The least of each group, so that a long history hides no dropout.
        starts = np.arange(0, len(rows), len(rows) // _POINTS + 1)
        times_s, snrs, fluxes, beams = np.split(np.minimum.reduceat(rows, starts).T, [1, 1 + count, 1 + 2 * count])
        names = ["–".join(pair) for pair in self._pairs] if count > 1 else ["Both beams"] * count
        kind, flux_names, flux_e = self._beam_fluxes(names, fluxes, beams)
        return {
            "span_s": seconds,
            "seconds": rounded(times_s[0] - now_s, 1),
            "snr": {"names": names, "values": rounded(snrs, 2)},
            "flux": {"kind": kind, "names": flux_names, "values": rounded(flux_e, 2)},
        }

    def _beam_fluxes(self, names: list[str], fluxes: Floats, beams: Floats) -> tuple[str, list[str], Floats]:
        """As the tracker fitted them, or else from the baselines' sums, if those can tell the beams apart."""
        if np.isfinite(beams).any():
            return "fitted", self._telescopes, beams
        takes = np.array([[name in pair for name in self._telescopes] for pair in self._pairs], float)
        if len(takes) and np.linalg.matrix_rank(takes) == len(self._telescopes):
            return "estimated", self._telescopes, np.linalg.pinv(takes) @ fluxes
        return "summed", names, fluxes
