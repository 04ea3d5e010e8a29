"""The estimator's honesty over channels, read noise, SNR and visibility."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from sim_camera.bench.bounds import cramer_rao_nm
from sim_camera.bench.lockstep import Bench, rms
from sim_camera.bench.report import Row
from sim_camera.ccd import Ccd
from sim_camera.seeds import seeded

CHANNELS, READ_NOISES_E, SNRS, VISIBILITIES = (4, 16), (0.0, 1.0), (0.05, 0.3, 1.0, 4.0, 100.0), (0.1, 0.3, 0.9)
_OPD_NM = 55.0
_WINDOW_SNR, _LEAST_STROKES = 15.0, 50  # under about 12, a window no longer shows which fringe is the central one
_TOLERANCE = 0.1
_SIGMAS = 3.5  # over all cells and checks, chance then fails about one run in ten


def rows(quick: bool, seed: int) -> Iterator[Row]:
    for channels, read_noise_e in product(CHANNELS, READ_NOISES_E):
        bench = Bench({"instrument": {"channels": channels}, "detector": {"read_noise_e": read_noise_e}})
        for snr, visibility in product(SNRS[2:] if quick else SNRS, VISIBILITIES):
            yield cell(bench, snr, visibility, 10**5 if quick else 3 * 10**6, 600, seed)


def cell(bench: Bench, snr: float, visibility: float, most_strokes: int, most_windows: int, seed: int) -> Row:
    config, flux_e = bench.settings.config, bench.flux(snr, visibility)
    strokes, read_noise_e = (
        max(round((_WINDOW_SNR / snr) ** 2), _LEAST_STROKES),
        float(np.mean(config.detector.read_noise_e)),
    )
    windows = min(most_strokes // strokes, most_windows)
    ccd, mean = (
        Ccd(config, "<f8", seeded(seed, round(1e4 * snr * visibility))),
        bench.light.mean(_OPD_NM, flux_e, visibility),
    )
    pieces = (ccd.read(np.broadcast_to(mean, (strokes, *mean.shape))) for _ in range(windows))
    averages = bench.reduce_pieces(pieces, strokes)

    def column(key: str) -> Any:
        return np.array([average[key] for average in averages], float)

    errors_nm, v2 = column("opd_nm") - _OPD_NM, column("v2").mean(axis=1)
    scatter = rms(errors_nm) / (cramer_rao_nm(bench.light, _OPD_NM, flux_e, visibility, read_noise_e) / strokes**0.5)
    reported = rms(column("opd_sigma_nm")) / rms(errors_nm)
    pulls = [values.mean() / values.std(ddof=1) * windows**0.5 for values in (errors_nm, v2 - visibility**2)]
    error = (2 * windows) ** -0.5
    flagged = sum(bool(average["flags"]) for average in averages)
    # Few windows cannot resolve the tolerance, and are held to what they can.
    allowed = max(_TOLERANCE, _SIGMAS * error)
    return Row(
        f"{config.shape[-1]} channels, {read_noise_e:g} e⁻, SNR {snr:g}, V {visibility:g}: {windows} × {strokes}",
        f"OPD {pulls[0]:+.1f} σ; V² {v2.mean() / visibility**2:.3f} ×, {pulls[1]:+.1f} σ; "
        f"scatter {scatter:.2f} ± {error:.2f} × the bound; sigma {reported:.2f} × the scatter; {flagged} flagged",
        f"unbiased; within {allowed:.0%}",
        all(abs(pull) < _SIGMAS for pull in pulls) and max(abs(scatter - 1), abs(reported - 1)) < allowed,
    )
