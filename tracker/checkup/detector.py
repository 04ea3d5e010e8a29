"""What the counts say of the detector and the light, with no model of the fringe."""

import math
from typing import NamedTuple

import numpy as np

from tracker.arrays import Floats, Integers
from tracker.checkup.finding import Finding
from tracker.checkup.sample import LEAST_STROKES, Sample
from tracker.config.settings import Settings
from tracker.optics.model import VARIANCE_FLOOR, all_detector_arrays

_SATURATED_SHARE = 0.01  # of the strokes: fewer are cosmic rays
_CLIPPED_SHARE, _LEAST_CLIP_ADU = 0.05, 200.0  # of the strokes, which noise would not give one highest count
_LEAST_LIGHT_E = 0.5  # a bin: less may be the detector's own dark current
_SURE_SIGMAS = 6.0
_NOISE_TOLERANCE = 1.2  # in rms, either way
_ODD_CHANNEL = 2.0  # times the others' noise
_WILD_WIDTHS = 1.5  # beyond the range that holds 95% of the counts: about eight standard deviations
_MOST_LISTED = 8


class Levels(NamedTuple):
    """Arrays are [baseline × channel], and NaN for a channel that is bad or mostly saturated."""

    level_e: Floats  # a bin
    noise_e: Floats  # rms
    expected_e: Floats  # from that level and the configuration
    error: float  # relative, of one channel's noise

    @property
    def light_e(self) -> float:
        return float(np.nanmedian(self.level_e))

    @property
    def ratio(self) -> float:
        return float(np.nanmedian(self.noise_e / self.expected_e))

    @property
    def tolerance(self) -> float:
        return _NOISE_TOLERANCE + _SURE_SIGMAS / 2 * self.error / math.sqrt(np.isfinite(self.noise_e).sum())

    @property
    def is_lit(self) -> bool:
        return self.light_e > _LEAST_LIGHT_E + _SURE_SIGMAS * self.error * float(np.nanmedian(self.noise_e))

    @property
    def is_too_quiet(self) -> bool:
        """For what seems to be light."""
        return self.is_lit and self.ratio < 1 / self.tolerance


def measure_levels(settings: Settings, sample: Sample) -> Levels | None:
    """None if no channel has enough sound strokes."""
    read_e = all_detector_arrays(settings)[2].ravel()
    excess = np.resize(settings.config.detector.excess_noise, len(read_e))
    found = np.full((3, len(read_e)), np.nan)
    for c in range(len(read_e)):
        counts = sample.electrons[np.isfinite(sample.electrons[..., c]).all(axis=1), :, c]
        if len(counts) >= max(LEAST_STROKES, len(sample.electrons)) // 2:
            counts = _without_hits(counts)
            variances = excess[c] * counts.mean(axis=0).clip(0) + read_e[c] ** 2 + VARIANCE_FLOOR
            expected_e = math.sqrt(variances.mean())
            found[:, c] = counts.mean(), expected_e * _quietest_rms(counts / np.sqrt(variances)), expected_e
    error = 1 / math.sqrt(2 * len(sample.electrons))
    return Levels(found[0], found[1], found[2], error) if np.isfinite(found).any() else None


def _without_hits(counts: Floats) -> Floats:
    """The strokes of [stroke, bin] that no cosmic ray has hit."""
    low, high = np.percentile(counts, [2.5, 97.5])
    return counts[counts.max(axis=1) <= high + _WILD_WIDTHS * (high - low)] if high > low else counts


def _quietest_rms(counts: Floats) -> float:
    """Of [stroke, bin], in the pattern over the bins that varies least: no fringe or flicker makes that one.

    Each half of the strokes chooses the pattern for the other, or chance would choose a low one.
    """
    halves = counts[::2], counts[1::2]
    quietest = (np.linalg.eigh(np.cov(half.T))[1][:, 0] for half in halves[::-1])
    values = np.concatenate([(half - half.mean(axis=0)) @ one for half, one in zip(halves, quietest, strict=True)])
    return float(values.std())


def _plain(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _listed(settings: Settings, indices: Integers) -> str:
    names, channels = settings.config.baseline_names, settings.config.instrument.channel_count
    named = [f"{names[index // channels]} {index % channels}".strip() for index in indices[:_MOST_LISTED].tolist()]
    return ", ".join(named) + f" and {len(indices) - _MOST_LISTED} more" * (len(indices) > _MOST_LISTED)


def saturation(sample: Sample) -> Finding:
    peak_adu, share = float(sample.peaks_adu.max()), float(sample.saturated.mean() / sample.counted)
    values: dict[str, float | None] = {"highest_adu": peak_adu, "saturated_share": share}
    if (strokes := np.mean(sample.saturated > 0)) > _SATURATED_SHARE:
        text = f"{share:.2%} of the counts are saturated, in {strokes:.0%} of the strokes."
        return Finding("saturation", text, "Dim the light, shorten the exposure, or lower the camera's gain.", values)
    alike = np.count_nonzero(sample.peaks_adu == peak_adu)
    spread = np.nanmax(sample.electrons, initial=0.0) > _LEAST_CLIP_ADU and peak_adu > _LEAST_CLIP_ADU
    if spread and peak_adu < sample.limit_adu and alike > _CLIPPED_SHARE * max(len(sample.strokes), 100):
        text = f"The highest count is exactly {peak_adu:g} ADU in {alike} strokes, so the camera seems to clip there."
        return Finding("saturation", text, f"Set detector.saturation_adu = {peak_adu:g}, and dim the light.", values)
    if math.isinf(sample.limit_adu):
        limit = "The counts are floats, so only detector.saturation_adu can say where the camera saturates."
        return Finding("saturation", f"The highest count is {peak_adu:g} ADU. {limit}", None, values)
    text = f"The highest count is {peak_adu:g} ADU, which is {peak_adu / sample.limit_adu:.0%} of the limit."
    return Finding("saturation", text, None, values)


def bias(settings: Settings, levels: Levels) -> Finding:
    detector = settings.config.detector
    given = f"{detector.dark} gives" if detector.dark else f"{np.mean(detector.bias_adu):g} ADU is configured as"
    dark = "Close the shutter, and run `calibrate dark`."
    values: dict[str, float | None] = {"level_e": levels.light_e}
    text = f"{given} the bias, and the median channel is {_plain(abs(levels.light_e))} e⁻ "
    text += "below it." if levels.light_e < 0 else "above it."
    margin_e = _LEAST_LIGHT_E + _SURE_SIGMAS * levels.error * levels.noise_e
    if len(below := np.flatnonzero(levels.level_e < -margin_e)):
        return Finding("bias", f"{text} It is too high in channels {_listed(settings, below)}.", dark, values)
    if levels.is_too_quiet:
        return Finding("bias", f"{text} That much light would be noisier, so the bias may be too low.", dark, values)
    return Finding("bias", text + " Only a dark can tell a low bias from light." * levels.is_lit, None, values)


def noise(settings: Settings, levels: Levels) -> Finding:
    ratio, measured_e = levels.ratio, float(np.nanmedian(levels.noise_e))
    text = f"The noise is {measured_e:.3g} e⁻ rms, which is {ratio:.2f} times what the configuration predicts."
    remedy, ratios = None, levels.noise_e / levels.expected_e
    if abs(math.log(ratio + 1e-9)) > math.log(levels.tolerance):
        remedy = "Run `calibrate dark`, which measures the read noise."
        if levels.is_lit:
            remedy = "Check detector.gain_e_per_adu and excess_noise, and run `calibrate dark` with the shutter closed."
    odd = (ratios > (_ODD_CHANNEL + _SURE_SIGMAS * levels.error) * max(ratio, 1)) | ((ratios == 0) & (ratio > 0))
    if odd.any():
        text += f" Channels {_listed(settings, np.flatnonzero(odd))} are far noisier than the rest, or never change."
        remedy = remedy or "Find the cause, or list them in instrument.bad_channels."
    return Finding("noise", text, remedy, {"noise_e": measured_e, "ratio": ratio})


def light(settings: Settings, levels: Levels) -> Finding:
    values: dict[str, float | None] = {"flux_e": levels.light_e * levels.is_lit}
    if not levels.is_lit:
        return Finding("light", "There is no light.", None, values)
    low_e, high_e = np.nanmin(levels.level_e), np.nanmax(levels.level_e)
    text = f"The median channel gets {_plain(levels.light_e)} e⁻ a bin, "
    text += f"and all get from {_plain(low_e)} to {_plain(high_e)}."
    text += " Some or all of that may be bias." * levels.is_too_quiet
    by_baseline = np.nan_to_num(levels.level_e).reshape(len(settings.config.pairs), -1).mean(axis=1)
    if dark := [
        name for name, e in zip(settings.config.baseline_names, by_baseline, strict=True) if e < _LEAST_LIGHT_E
    ]:
        return Finding("light", f"{text} {', '.join(dark)} get none.", "Check those beams, and any pixel map.", values)
    return Finding("light", text, None, values)
