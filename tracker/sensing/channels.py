"""Finding channels that do not behave as the others do: a flickering pixel, or stray light with a fringe of its own.

A steady difference is left to the average's misfit, since a resolved star has one too.
"""

import numpy as np

from tracker.arrays import Complexes, Floats
from tracker.jit.compiler import kernel
from tracker.jit.linear import dot
from tracker.jit.parts import Part
from tracker.sensing.light import Light
from tracker.sensing.phasors import IMAG, IMAG_IMAG, REAL, Phasors

NOISE, PHASE = range(2)  # what no fringe explains, and how the phase wanders from the band's
_MEMORY = 64  # strokes: a sound channel's mean χ² is then good to an eighth
_MOST_A_STROKE = 10.0  # times the others' χ², so that a cosmic ray cannot condemn a channel
_LEAVE_RATIO, _RETURN_RATIO = 2.5, 1.4  # over the others': twelve standard errors, and three
_STEADY_MEMORY = 256  # strokes over which a channel's own phase is learned
# Of the flux: what an imperfect model leaves in any channel of a bright star.
_NOISE_FLOOR, _PHASE_FLOOR = 0.03, 0.1
_USURPER_FLUX, _USURPER_RATIO = 2.0, 0.7  # over its expected share of the light, and of the others' χ²
_MOST_LEFT_OUT = 0.25  # of the channels: beyond that the fault is not theirs
_TINY = 1e-30


class Channels(Part):
    chi_square: Floats  # [NOISE and PHASE, channel], running, for each degree of freedom
    typical: Floats  # [NOISE and PHASE]: the mean over the trusted channels but the worst, and at least 1
    steady: Complexes  # [channel]: the running phasor, over the flux. It need not wait for the fringe to be proven
    phases: int  # strokes in that, all on one fringe
    left_out: int

    def __init__(self, channels: int) -> None:
        self.chi_square, self.typical, self.steady = np.zeros((2, channels)), np.ones(2), np.zeros(channels, complex)

    def leave_out(self, bad: list[int], phasors: Phasors) -> None:
        """They are taken back, like any others, once they have recovered."""
        self.chi_square[NOISE, bad] = _MOST_A_STROKE
        phasors.trusted[bad], phasors.stale = 0.0, True
        self.left_out = int(np.count_nonzero(phasors.camera.usable > phasors.trusted))


@kernel
def note_noise(channels: Channels, phasors: Phasors, light: Light, leftover: Floats, freedom: int) -> None:
    """`leftover` is each channel's squared electrons that no fringe explains."""
    camera, running, most = phasors.camera, channels.chi_square[NOISE], _MOST_A_STROKE * channels.typical[NOISE]
    level, profile = max(light.level, 0.0), light.profile
    for c in range(len(running) if freedom else 0):
        flux, excess = level * profile[c], camera.excess[c]
        # No less than one photon's, or each photon of a faint star would be an outlier.
        variance = max(excess * flux + camera.read_variance[c], excess**2) + (_NOISE_FLOOR * flux) ** 2
        running[c] += (min(leftover[c] / (freedom * variance), most) - running[c]) / _MEMORY


@kernel
def note_phases(channels: Channels, phasors: Phasors, light: Light, opd_nm: float) -> None:
    camera, running, most = phasors.camera, channels.chi_square[PHASE], _MOST_A_STROKE * channels.typical[PHASE]
    level, away_nm, steady = light.level, opd_nm - phasors.reference_nm, channels.steady
    real, imag, variance = phasors.fit[REAL], phasors.fit[IMAG], phasors.covariance[IMAG_IMAG]
    channels.phases += 1
    gain = 1 / min(channels.phases, _STEADY_MEMORY)
    for c in range(len(running)):
        flux = level * light.profile[c]
        surprise = complex(real[c], imag[c]) * complex(1.0, -camera.k[c] * away_nm) - flux * steady[c]
        allowed = max(variance[c], camera.excess[c] ** 2) + (_PHASE_FLOOR * flux) ** 2
        running[c] += (min(surprise.imag**2 / allowed, most) - running[c]) / _MEMORY * (channels.phases > 1)
        steady[c] += surprise * (gain * flux / (flux**2 + allowed))


@kernel
def review_channels(channels: Channels, phasors: Phasors, light: Light) -> bool:
    """Leave out the worst channel if it is far worse than the rest, and take back any that has recovered.

    Returns whether that changed anything.
    """
    usable, trusted, before = phasors.camera.usable, phasors.trusted, channels.left_out
    count, changed = dot(trusted, usable), False  # Numba's `sum` would load SciPy at each start
    for kind in (NOISE, PHASE):
        running, worst, total = channels.chi_square[kind], 0, 0.0
        for c in range(len(running)):
            total += running[c] * trusted[c]
            if running[c] * trusted[c] > running[worst] * trusted[worst]:
                worst = c
        channels.typical[kind] = max((total - running[worst]) / max(count - 1, 1.0), 1.0)
        if kind == PHASE and channels.typical[kind] > _LEAVE_RATIO:
            worst = _usurper(channels, phasors, light, worst)
        has_room = channels.left_out + 1 <= _MOST_LEFT_OUT * (count + before)
        stands_out = has_room and trusted[worst] > 0 and running[worst] > _LEAVE_RATIO * channels.typical[kind]
        if stands_out and kind == PHASE:
            stands_out = running[worst] > _LEAVE_RATIO * _from_group_delay(running, phasors, light, worst)
        if stands_out:
            trusted[worst], channels.left_out, changed = 0.0, channels.left_out + 1, True
    for c in range(len(usable) if before else 0):
        ratio = max(
            channels.chi_square[NOISE, c] / channels.typical[NOISE],
            channels.chi_square[PHASE, c] / channels.typical[PHASE],
        )
        if usable[c] > trusted[c] and ratio < _RETURN_RATIO:
            trusted[c], channels.left_out, changed = 1.0, channels.left_out - 1, True
    return changed


@kernel
def _from_group_delay(running: Floats, phasors: Phasors, light: Light, channel: int) -> float:
    """The χ² that the other channels predict for this one, if the lock wanders away from the central fringe.

    Their phases then fan out, so χ² grows as the square of the distance from the middle of the band.
    """
    k, trusted, flux, middle_k = phasors.camera.k, phasors.trusted, 0.0, 0.0
    for c in range(len(k)):
        flux += trusted[c] * light.profile[c]
        middle_k += trusted[c] * light.profile[c] * k[c]
    middle_k /= max(flux, _TINY)
    own, count, x, xx, y, xy = (k[channel] / middle_k - 1) ** 2, 0.0, 0.0, 0.0, 0.0, 0.0
    for c in range(len(k)):
        if trusted[c] and c != channel:
            beyond = (k[c] / middle_k - 1) ** 2 - own
            count, x, xx, y, xy = count + 1, x + beyond, xx + beyond**2, y + running[c], xy + beyond * running[c]
    return (xx * y - x * xy) / max(count * xx - x**2, _TINY)  # a straight line's intercept


@kernel
def _usurper(channels: Channels, phasors: Phasors, light: Light, worst: int) -> int:
    """Stray light may be so bright that the lock follows it. All the other channels then seem to be the bad ones."""
    running, typical = channels.chi_square[PHASE], channels.typical[PHASE]
    for c in range(len(running)):
        too_bright = phasors.trusted[c] * light.profile[c] > _USURPER_FLUX * phasors.camera.share[c]
        if too_bright and running[c] < _USURPER_RATIO * typical:
            running[c] = _MOST_A_STROKE * typical
            return c
    return worst
