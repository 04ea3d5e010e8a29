"""Reasons to doubt a scan. Each would leave the OPD wrong by nanometres or more."""

from collections.abc import Iterator

import numpy as np

from tracker.calibration.scan import TAPER_SHARE, ScanResult
from tracker.config.schema import Instrument
from tracker.optics.spectrum import passbands_k

_FADED = 0.2  # of its peak: a packet that gets this low has reached its first null
_WAVELENGTH_TOLERANCE = 0.015  # a data sheet's
_COLOUR_TOLERANCE = 0.4  # times the square of a channel's relative width: how far a lamp's colour moves its mean
_OPPOSITE_RAD = 2.2  # nearer to π than real dispersion usually brings the phase
_REVERSED = -0.5  # correlation


def doubts(result: ScanResult, instrument: Instrument, step_nm: float) -> Iterator[str]:
    bands, shortest_nm = passbands_k(instrument), instrument.span_nm[0]
    live = np.array([bool(c.visibility) and n not in instrument.bad_channels for n, c in enumerate(result.channels)])
    measured, configured = np.array([channel.mean_k for channel in result.channels]), bands.mean(axis=1)
    if abs(step_nm) > shortest_nm / 4:
        yield f"the step is over a quarter of the shortest wavelength: scan again with at most {shortest_nm / 4:.0f} nm"
    if not live.any():
        return
    if np.ptp(configured[live]) and np.corrcoef(measured[live], configured[live])[0, 1] < _REVERSED:
        yield "the columns' wavelengths run against the configured order: they must be in the camera's order"
    else:
        ratio, width = np.median(configured[live] / measured[live]), np.median(np.ptp(bands, axis=1) / configured)
        if abs(ratio - 1) > _WAVELENGTH_TOLERANCE + _COLOUR_TOLERANCE * width**2:
            yield (
                f"the wavelengths are {ratio - 1:+.1%} from the configured ones, and every OPD would be too: "
                f"if the band is right, --step-nm should be {step_nm / ratio:.4g}"
            )
    phase = np.angle(
        sum(c.flux * c.visibility * c.weight.sum() for c in result.channels) / np.exp(1j * instrument.dispersion[0])
    )
    if abs(phase) > _OPPOSITE_RAD:
        yield "the fringe is upside down, as when --step-nm has the wrong sign. It is positive if the OPD grows"
    yield from _packet_doubts(result, np.flatnonzero(live & (np.ptp(bands, axis=1) > 0)).tolist())


def _packet_doubts(result: ScanResult, channels: list[int]) -> Iterator[str]:
    edge, zero = round(TAPER_SHARE * len(result.opd_nm)), round(result.zero_sample)
    envelopes = result.envelopes / np.maximum(result.envelopes.max(axis=0), 1e-300)
    before, after = (part.min(axis=0, initial=1.0) < _FADED for part in (envelopes[edge:zero], envelopes[zero:-edge]))
    flat = [n for n in channels if not (before[n] or after[n]) or envelopes[zero, n] < 2 * _FADED]
    if flat and 2 * len(flat) < len(channels):
        yield f"channels {flat} show no packet where the others do: look for stray light or pickup in them"
    elif cut := [n for n in channels if not (before[n] and after[n])]:
        yield f"the scan cuts the packet short in {len(cut)} channels: cover λ²/Δλ to each side of the fringe"
