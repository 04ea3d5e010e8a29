"""The complex visibility of a star in each channel, from a sensor's running phasors.

It is a point source's, as far as noise could explain the difference. Its zero is a crest of the white-light fringe.
That depends only on the star as it is now, so errors cannot add up into a drift.
"""

import math
from typing import NamedTuple

import numpy as np

from tracker.arrays import Complexes, Floats
from tracker.optics.white_light import Place, WhiteLight
from tracker.sensing.sensor import Sensor
from tracker.sensing.star import LIGHT, VARIANCE

# Less than a sensor needs to ask for a new fit, so that each fit settles the matter.
_SURE_SIGMAS, _LONG_TAIL = 3.5, 8.0
_LEAST_VISIBILITY = 0.01  # a channel keeps some weight, so that it can recover


class StarFit(NamedTuple):
    visibility: Complexes  # [channel], over a point source's
    zero_nm: float  # what it adds to the OPDs that the sensor measures
    slide: Place  # the envelope's peak, from that zero


def white_light(sensor: Sensor) -> WhiteLight:
    """About the sensor's present zero. Channels count by their modelled contrast."""
    sums, phasors = sensor.star.sums, sensor.phasors
    weight = phasors.camera.visibility * phasors.trusted
    return WhiteLight(phasors.camera.k, weight * sensor.star.seen * phasors.turns, weight**2 * sums[VARIANCE])


def fit_star(sensor: Sensor, shows_slide: bool, near_nm: float = 0.0) -> StarFit:
    """With its zero at the crest that is nearest to `near_nm`."""
    star, camera, seen = sensor.star, sensor.phasors.camera, white_light(sensor)
    flux = star.sums[LIGHT] * camera.visibility**2 * sensor.phasors.trusted
    usable = (flux > 0) & (seen.variances > 0)
    information = np.where(usable, flux**2 / np.where(usable, seen.variances, 1), 0)
    zero_nm, slide, shape = 0.0, Place(0.0, 0.0), np.ones(len(flux), complex)
    if star.resolved:
        zero_nm = seen.crest(near_nm).opd_nm
        seen = seen.about(zero_nm)
        peak = seen.peak() if shows_slide else slide
        if abs(peak.opd_nm) > _SURE_SIGMAS * peak.sigma_nm:
            slide, shape = peak, np.exp(1j * (camera.k - seen.middle_k) * peak.opd_nm)
    measured = seen.phasors / np.where(usable, flux, 1) / shape
    mean = complex(information @ measured / (information.sum() + 1e-300))
    if slide.opd_nm:  # the slope pivots about the middle of the band only roughly
        measured, shape, mean = measured * abs(mean) / mean, shape * mean / abs(mean), abs(mean)
    own = mean.real + _beyond_noise(measured.real - mean.real, information)
    if star.resolved:
        visibility = shape * (own + 1j * _beyond_noise(measured.imag, information))
    else:
        visibility = np.maximum(own, 0) + 0j
    rms = math.sqrt(np.average(np.abs(visibility) ** 2, weights=flux * usable + 1e-300))
    if rms > 0 and (visibility != visibility[0]).any():
        visibility = np.where(np.abs(visibility) > _LEAST_VISIBILITY * rms, visibility / rms, _LEAST_VISIBILITY)
    else:
        visibility, slide = np.ones(len(flux), complex), Place(0.0, 0.0)
    # On the same crest, a star with no phases has the tables' own zero, which noise must not move.
    return StarFit(visibility, zero_nm if np.angle(visibility).any() or near_nm else 0.0, slide)


def _beyond_noise(differences: Floats, information: Floats) -> Floats:
    """Each one's posterior mean, if their true spread is what their χ² surely shows (empirical Bayes)."""
    freedom = np.count_nonzero(information)
    surplus = information @ differences**2 - freedom - _SURE_SIGMAS * math.sqrt(2 * freedom) - _LONG_TAIL
    spread = max(float(surplus), 0.0) / (information.sum() + 1e-300)
    return np.asarray(differences * spread * information / (1 + spread * information))
