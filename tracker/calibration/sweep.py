"""From a sweep's strokes to a calibration for each baseline."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any, Protocol

import numpy as np

from tracker.arrays import Complexes, Floats
from tracker.calibration.sweep_data import LEAST_STROKES, SweepData, find_packet_nm, gather
from tracker.calibration.sweep_fit import Learned, Noise, fit_sweep
from tracker.calibration.sweep_timing import LONG_DWELL, Timing, find_timing, positions_nm
from tracker.config.schema import Config
from tracker.config.settings import Settings
from tracker.errors import InputError
from tracker.optics.model import VARIANCE_FLOOR, detector_arrays
from tracker.optics.spectrum import Channel, passbands_k
from tracker.protocol.strokes import Stroke

_WRONG_SCALE = 0.2  # of the wavelengths: beyond any data sheet's error
_POINTS = 801
# In wavelengths.
_SCOUTING_RANGE = 7.0  # a packet five away, and its flank
_FITTING_RANGE, _STEP = 4.0, 1.5
_NEAR_RANGE = 2.0  # about the fringe that is tracked, where the scale matters most
_SCOUTING_SHARE, _LEAST_SCOUTING = 0.08, 2 * LEAST_STROKES  # of the strokes
_STILL_STROKES = 3  # at each position, once a slow line has settled
_SPARE_STROKES = 2 * 10**6  # that a plan may last, since the lines must not go home between two stages

Taken = tuple[Stroke, list[float]]  # a stroke, and the setpoints that answered it


class Sweeper(Protocol):
    def order(self, **plan: Any) -> list[float]:
        """Begin or change a sweep. Returns where the lines were before it."""

    def take(self, count: int) -> Iterator[Taken]: ...


def make_sweep(sweeper: Sweeper, settings: Settings, strokes: int) -> tuple[SweepData, Timing]:
    """First look for the fringe with long dwells, which also time the loop. Then step about it, far and near."""
    config, moving = settings.config, settings.config.moving_telescopes
    unit_nm = wavelength_nm(config) / min(len(moving), 2) ** 0.5  # two lines at random move an OPD √2 as far
    usual = {"strokes": _SPARE_STROKES, "step_nm": _STEP * unit_nm}
    homes_nm = sweeper.order(
        **usual, centres_nm=[0.0] * len(moving), range_nm=_SCOUTING_RANGE * unit_nm, dwell=LONG_DWELL, onward=True
    )
    taken = list(sweeper.take(max(round(_SCOUTING_SHARE * strokes), _LEAST_SCOUTING)))
    scouted = gather(taken, settings)
    timing = find_timing(scouted)
    # In setpoints, whatever the metrology's sign and scale.
    centres_nm = (
        _packets_nm(scouted, timing._replace(metrology=[None] * config.telescope_count), config)[moving] - homes_nm
    )
    unsettled = timing.settled_lag - timing.first_lag
    dwell = unsettled + _STILL_STROKES if unsettled else 1
    quick = usual | {"centres_nm": centres_nm.tolist(), "dwell": dwell, "onward": False}
    sweeper.order(**quick, range_nm=_FITTING_RANGE * unit_nm)

    def far_then_near(count: int) -> Iterator[Taken]:
        far = max(count // 2, LEAST_STROKES)
        yield from sweeper.take(far)
        if count > far:
            sweeper.order(**quick, range_nm=_NEAR_RANGE * unit_nm)
            yield from sweeper.take(count - far)

    return gather(chain(taken, far_then_near(strokes - len(taken))), settings), timing


def wavelength_nm(config: Config) -> float:
    return float(2 * np.pi / passbands_k(config.instrument).mean())


def _packets_nm(data: SweepData, timing: Timing, config: Config) -> Floats:
    """[telescope]: positions that put every baseline on its fringe, nearest to where the lines were."""
    positions, still = positions_nm(data, timing)
    found = [
        find_packet_nm(
            data.electrons[still, :, b], positions[still, second] - positions[still, first], wavelength_nm(config)
        )
        for b, (first, second) in enumerate(config.pairs)
    ]
    differences = np.array(
        [np.eye(config.telescope_count)[[second, first]].T @ [1, -1] for first, second in config.pairs]
    )
    moving = np.ptp(data.setpoints_nm, axis=0) > 0
    start_nm = positions[still][0]
    return np.asarray(start_nm + np.linalg.lstsq(differences * moving, found - differences @ start_nm)[0])


def learn(data: SweepData, timing: Timing, settings: Settings, progress: Callable[[], None]) -> list[Learned]:
    """One for each baseline. `progress` is called after each round of each."""
    config, (positions, still) = settings.config, positions_nm(data, timing)
    bands_k, channels = passbands_k(config.instrument), config.instrument.channel_count
    usable, results = ~np.isin(np.arange(channels), config.instrument.bad_channels), []
    for b, (first, second) in enumerate(config.pairs):
        electrons, apart_nm = data.electrons[still, :, b], positions[still, second] - positions[still, first]
        read_variance = detector_arrays(settings, b)[2] ** 2 + VARIANCE_FLOOR
        noise = Noise(read_variance, np.full(channels, config.detector.excess_noise))
        opd_nm = find_packet_nm(electrons, apart_nm, wavelength_nm(config)) - apart_nm
        learned = fit_sweep(electrons, data.times[still], opd_nm, bands_k, noise, usable, timing.follows, progress)
        _check_scale(learned.channels, bands_k)
        results.append(_centred(learned, config))
    return results


def _check_scale(channels: list[Channel], bands_k: Floats) -> None:
    ratio = float(np.median(bands_k.mean(axis=1)) / np.median([c.mean_k for c in channels if c.visibility]))
    if abs(ratio - 1) > _WRONG_SCALE:
        raise InputError(
            f"the wavelengths come out {ratio:.2f} times the configured ones. Check instrument.band_nm, and that "
            "setpoints and delay_line_nm are optical path: a mirror's move counts twice"
        )


def fringes(channels: list[Channel], opd_nm: Floats) -> Complexes:
    """[opd, bin, channel]"""
    return np.stack([np.exp(1j * np.outer(opd_nm, c.k)) @ np.asarray(c.by_bin) for c in channels], axis=-1)


def _centred(learned: Learned, config: Config) -> Learned:
    """Put the zero at the whole band's envelope, and scale each response so that V is the fringe's true contrast."""
    modulation, (low_nm, high_nm) = config.modulation, np.percentile(learned.opd_nm, [1, 99])
    opd_nm = np.linspace(low_nm, high_nm, _POINTS)
    seen = fringes(learned.channels, opd_nm)
    power = (np.abs(seen @ [c.flux * c.visibility for c in learned.channels]) ** 2).sum(axis=1)
    top = np.maximum(power - power.max() / 2, 0)
    zero_nm = float(top @ opd_nm / top.sum()) + modulation.centre_nm
    channels = []
    for channel, heights in zip(learned.channels, np.abs(seen).max(axis=0).T, strict=True):
        blur = (
            np.sinc(channel.mean_k * modulation.stroke_nm / modulation.bins / (2 * np.pi))
            if modulation.kind == "ramp"
            else 1.0
        )
        contrast = float(heights.mean() / max(blur, 0.5))
        by_bin = np.asarray(channel.by_bin) * np.exp(1j * channel.k * zero_nm)[:, None] / contrast
        channels.append(channel._replace(by_bin=by_bin, visibility=contrast * channel.visibility))
    return replace(learned, channels=channels, opd_nm=learned.opd_nm - zero_nm)
