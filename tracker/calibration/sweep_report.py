"""What a sweep found that differs from the configuration, in words."""

from collections.abc import Iterator

import numpy as np

from tracker.arrays import Complexes, Floats
from tracker.calibration.sweep import fringes
from tracker.calibration.sweep_fit import Learned
from tracker.calibration.sweep_timing import LATE_REMEDY, Timing
from tracker.config.schema import Config
from tracker.optics.response import bin_centres_nm
from tracker.optics.spectrum import passbands_k

_GAIN_TOLERANCE, _SOUND_GAIN = 0.02, 0.25  # creep errs by less; and any sound line does
_DELAY_TOLERANCE = 0.5  # strokes
_PAST_STEPS, _CLEAR_SIGMAS, _LEAST_MEMORY = 3, 6.0, 0.002  # that a move may depend on; and by a share that matters
_NOTABLE_SHARE = 0.05  # of the steps or strokes: fewer may be a passing hold-up
_POOR_FIT = 2.0  # χ² for each degree of freedom


def line_advice(timing: Timing, config: Config) -> Iterator[str]:
    """What to change. Nothing, for a line and metrology that are as configured."""
    if not timing.follows:
        why = "delay_line_nm does not follow the setpoints" if any(timing.metrology) else "there is no metrology"
        yield f"{why}, so the setpoints are taken as the scale of every OPD: it is wrong if the line falls short"
    delays = [
        line.delay_strokes + timing.first_lag - line.first_lag for line in timing.metrology if line and timing.follows
    ]
    delay = float(np.mean(delays or [timing.first_lag, timing.settled_lag]))
    if abs(delay - config.control.delay_strokes) > _DELAY_TOLERANCE:
        unless = ", unless setpoints came late" * (not timing.follows or timing.late_share > _NOTABLE_SHARE)
        yield f"the loop's delay is {delay:.1f} strokes: set control.delay_strokes to {round(delay)}{unless}"
    if timing.late_share > _NOTABLE_SHARE:
        yield (
            f"{timing.late_share:.0%} of the setpoints came late. The metrology said where the line was, so the "
            f"calibration is sound, but tracking will suffer. {LATE_REMEDY}"
        )
    for name, line in zip(config.telescope_names, timing.metrology if timing.follows else (), strict=False):
        whose = f"{name}: " * bool(name)
        if line and line.gain < 0:
            yield f"{whose}delay_line_nm falls when the setpoint rises: negate the setpoint in the controller"
        if line and abs(abs(line.gain) - 1) > _GAIN_TOLERANCE:
            sound = abs(abs(line.gain) - 1) < _SOUND_GAIN
            remedy = ", which the loop allows for" if sound else ": divide the setpoints by that in the controller"
            yield f"{whose}the line moves {abs(line.gain):.3f} of each step{remedy}"
        if line and line.first_lag != timing.first_lag:
            skew = timing.first_lag - line.first_lag
            yield f"{whose}pictures trail delay_line_nm by {skew} strokes: send both from one moment"


def memory_of_moves(learned: Learned) -> float:
    """The share of a move that depends on the moves before it, as with hysteresis; or 0 if none clearly does.

    The fit has put that share into the disturbance, which otherwise owes nothing to the steps.
    """
    steps_nm, changes_nm = np.diff(learned.opd_nm - learned.disturbance_nm), np.diff(learned.disturbance_nm)
    moved = np.abs(steps_nm) > np.abs(steps_nm).mean() / 100
    steps = np.lib.stride_tricks.sliding_window_view(steps_nm[moved], _PAST_STEPS + 1)
    changes_nm = changes_nm[moved][_PAST_STEPS:]
    shares = np.linalg.lstsq(steps, changes_nm)[0]
    sigmas = np.sqrt(np.diag(np.linalg.pinv(steps.T @ steps)) * np.var(changes_nm - steps @ shares))
    clear = (np.abs(shares) > np.maximum(_CLEAR_SIGMAS * sigmas, _LEAST_MEMORY))[:-1]
    return float(np.abs(shares[:-1][clear]).sum())


def fit_doubts(learned: Learned, timing: Timing, config: Config) -> Iterator[str]:
    if not timing.follows and (share := memory_of_moves(learned)):
        yield (
            f"the scale could not be learned: {share:.1%} of each move depends on the ones before, as with hysteresis. "
            "Every wavelength and OPD may be wrong by up to five times that. Sweep again with delay_line_nm"
        )
    if learned.misplaced_share > _NOTABLE_SHARE:
        yield (
            f"{learned.misplaced_share:.0%} of the strokes were left out, since the line was not where it was said "
            f"to be, as when setpoints come late. The scale may be wrong by about 0.1%. {LATE_REMEDY}"
        )
    dark = [n for n, c in enumerate(learned.channels) if not c.visibility and n not in config.instrument.bad_channels]
    if dark:
        yield f"channels {dark} show no fringe, and will get no weight"
    if learned.chi_square > _POOR_FIT:
        yield f"the fit leaves {learned.chi_square:.1f} times the configured noise: check the lamp, and [detector]"


def differences(learned: Learned, config: Config) -> Iterator[tuple[str, ...]]:
    """Rows of what, as configured, and as found."""
    live = [n for n, channel in enumerate(learned.channels) if channel.visibility]
    channels, modulation = [learned.channels[n] for n in live], config.modulation
    k, configured_k = (
        np.array([channel.mean_k for channel in channels]),
        passbands_k(config.instrument).mean(axis=1)[live],
    )
    yield (
        "First and last channel, nm",
        *(f"{2 * np.pi / ks[0]:.1f} to {2 * np.pi / ks[-1]:.1f}" for ks in (configured_k, k)),
    )
    if len(k) > 1 and np.ptp(configured_k):
        yield (
            "Order of the channels",
            "as listed",
            "as listed" if np.corrcoef(k, configured_k)[0, 1] > 0 else "reversed",
        )
    at_zero = fringes(channels, np.array([-modulation.centre_nm]))[0]
    if modulation.kind == "static":
        phases = np.angle((at_zero * at_zero[0].conj()).sum(axis=1)), modulation.phases - np.array(modulation.phases[0])
        degrees = np.degrees(phases[::-1]).round().astype(int) % 360
        yield "Outputs' phases, degrees", *(" ".join(map(str, own)) for own in degrees)
    else:
        yield from _stroke_rows(at_zero, k, bin_centres_nm(modulation))
    scatter = np.std([np.asarray(channel.exposure) for channel in channels])
    yield (
        "Scatter of the samples' throughput",
        f"{np.std(modulation.durations or 1) / np.mean(modulation.durations or 1):.1%}",
        f"{scatter:.1%}",
    )
    yield "Visibility", "", f"{np.mean([channel.visibility for channel in channels]):.3f}"
    yield "Disturbance during the sweep, nm rms", "", f"{learned.disturbance_nm.std():.0f}"
    yield "χ² for each degree of freedom", "1", f"{learned.chi_square:.2f}"


def _stroke_rows(at_zero: Complexes, k: Floats, configured_nm: Floats) -> Iterator[tuple[str, ...]]:
    steps_nm = np.median(np.angle(at_zero[1:] * at_zero[:-1].conj()) / k, axis=1)
    found_nm = np.cumsum([0, *steps_nm])
    index = np.arange(len(found_nm))
    lines = [np.polynomial.Polynomial.fit(index, nm, 1).convert() for nm in (configured_nm, found_nm)]
    lengths = [float(line(len(index)) - line(0)) for line in lines]
    yield "Direction of the stroke", *("forward" if length > 0 else "backward" for length in lengths)
    yield "Length of the stroke, nm", f"{abs(lengths[0]):.1f}", f"{abs(lengths[1]):.1f}"
    bows = [np.abs(nm - line(index)).max() for nm, line in zip((configured_nm, found_nm), lines, strict=True)]
    yield "Furthest bin from a straight stroke, nm", f"{bows[0]:.1f}", f"{bows[1]:.1f}"
    if len(k) > 2:
        order = np.argsort(k)
        phase = np.unwrap(
            np.angle((at_zero * np.exp(-1j * np.outer(found_nm - found_nm.mean(), k))).sum(axis=0))[order]
        )
        yield "Dispersion f2, nm²", "", f"{2 * np.polyfit(k[order] - k.mean(), phase, 2)[0]:.3g}"
