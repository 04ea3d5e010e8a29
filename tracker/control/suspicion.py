"""Signs that a reading has frozen, or become late or noisy. Only a probe can tell those from a fault of the line."""

from tracker.control.line_error import LEAST_SPREAD_NM, SIGMAS_A_SPREAD
from tracker.control.metrology import Metrology
from tracker.jit.compiler import kernel
from tracker.jit.linear import clamp
from tracker.jit.parts import Part

_UNUSUAL_SPREADS = 2 * SIGMAS_A_SPREAD
_UNUSUAL_JOLTS = 0.1  # a late reading misses half of a jolt, and hysteresis a few hundredths
_ALARM = 48  # of the CUSUM of the unusual strokes: longer than a burst of late setpoints
_USUAL_MEMORY = 256  # strokes in which the usual spread follows one that has fallen
_AGREEING_STROKES = 512  # before useless metrology is worth another probe
_NOISE_MEMORY = 128  # strokes


class Suspicion(Part):
    usual_nm: float  # the spread of the surprises, as far as a probe has found it sound
    unusual: int  # that CUSUM
    agreeing: int  # strokes for which useless metrology has kept it low
    doubtful_nm: float  # the strays since the last usual stroke, summed
    noise: float  # the mean product of the reading's surprise and the OPD's, which share its noise and nothing else

    def accept(self, metrology: Metrology) -> None:
        """A probe has explained what the metrology now does."""
        self.usual_nm = self.usual_nm if metrology.useless else max(metrology.error.spread_nm, self.usual_nm)
        self.unusual = self.agreeing = 0

    def is_growing(self, summed_nm: float) -> bool:
        """Whether a fault may just have begun. `summed_nm` is the least that would matter in a sum of the readings."""
        return abs(self.doubtful_nm) > summed_nm or self.unusual > _ALARM / 2


@kernel
def needs_probe(suspicion: Suspicion, metrology: Metrology, tracking: bool) -> bool:
    """Call once a stroke. True if the reading has stopped agreeing with the setpoints, or if a useless one agrees."""
    error = metrology.error
    suspicion.usual_nm -= max(suspicion.usual_nm - error.spread_nm, 0.0) / _USUAL_MEMORY
    most_nm = _UNUSUAL_SPREADS * max(suspicion.usual_nm, LEAST_SPREAD_NM) + _UNUSUAL_JOLTS * error.jolt_nm
    unusual = abs(metrology.surprise_nm) > most_nm or metrology.stall.missed > 0
    suspicion.unusual = min(max(suspicion.unusual + (1 if unusual else -1), 0), 2 * _ALARM) if tracking else 0
    agrees = tracking and metrology.useless and suspicion.unusual < _ALARM / 2
    suspicion.agreeing = suspicion.agreeing + 1 if agrees else 0
    suspicion.doubtful_nm = suspicion.doubtful_nm + metrology.stray_nm if tracking and unusual else 0.0
    return suspicion.agreeing > _AGREEING_STROKES if metrology.useless else suspicion.unusual > _ALARM


@kernel
def hear(suspicion: Suspicion, metrology: Metrology, surprise_nm: float) -> None:
    """The OPD's surprise, signed as the line's residual."""
    suspicion.noise += (surprise_nm * metrology.surprise_nm - suspicion.noise) / _NOISE_MEMORY


@kernel
def noise_variance(suspicion: Suspicion, metrology: Metrology) -> float:
    return clamp(suspicion.noise, 0.0, (SIGMAS_A_SPREAD * metrology.error.spread_nm) ** 2)
