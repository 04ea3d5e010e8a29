"""Finding the samples that a cosmic ray hit."""

from tracker.jit.compiler import kernel
from tracker.sensing.light import Light
from tracker.sensing.phasors import SINE, Phasors

BRIGHTEST = 2.0  # in units of the flux: the crest of a fringe of full visibility
_HIT_SIGMAS = 6.0  # noise alone goes this high in one sample of a billion
_LEVEL_ERROR = 1.1  # the running level is known to a tenth
_BINS_A_HIT = 4  # a ray hits at most one bin in this many; more is a change in the light
_LEAST_EXPECTED = 1e-3  # in units of the flux


@kernel
def mask_hits(phasors: Phasors, light: Light, visibility: float, slack: float) -> None:
    """Mark cosmic rays: samples brighter than the fringe could make them, in few of the bins.

    `slack` is how far, in units of the flux, the fringe may be from its prediction.
    """
    (bins, channels), level = phasors.electrons.shape, max(light.level, 0.0)
    rows = 0
    for i in range(bins):
        rows += _count_hits(phasors, light, i, level, visibility, slack) > 0
    if rows == 0 or rows > bins // _BINS_A_HIT:
        return
    seen = expected = 0.0
    for i in range(bins):
        for c in range(0 if _count_hits(phasors, light, i, level, visibility, slack) else channels):
            seen += phasors.electrons[i, c] * phasors.valid[i, c] * phasors.trusted[c]
            share = phasors.camera.exposure[i, c] * light.profile[c] * phasors.trusted[c]
            expected += share * (phasors.valid[i, c] + visibility * phasors.fringe[SINE, i, c])
    level = max(level, seen / max(expected, _LEAST_EXPECTED))  # the light itself may have risen
    for i in range(bins):
        for c in range(channels):
            if phasors.valid[i, c] * phasors.trusted[c] and _is_too_bright(
                phasors, light, i, c, level, visibility, slack
            ):
                phasors.valid[i, c] = 0.0
                phasors.hits += 1
    phasors.masked += phasors.hits


@kernel
def _count_hits(phasors: Phasors, light: Light, i: int, level: float, visibility: float, slack: float) -> float:
    found = 0.0
    for c in range(len(light.profile)):
        found += (
            phasors.valid[i, c] * phasors.trusted[c] * _is_too_bright(phasors, light, i, c, level, visibility, slack)
        )
    return found


@kernel
def _is_too_bright(
    phasors: Phasors, light: Light, i: int, c: int, level: float, visibility: float, slack: float
) -> bool:
    camera, excess = phasors.camera, phasors.camera.excess[c]
    fringe = min(visibility * phasors.relative_visibility[c], 1.0) * phasors.fringe[SINE, i, c]
    mean = _LEVEL_ERROR * level * camera.exposure[i, c] * light.profile[c] * min(BRIGHTEST, 1 + fringe + slack)
    above = phasors.electrons[i, c] - mean - _HIT_SIGMAS * excess  # room for the Poisson tail of a faint sample
    return bool(above * abs(above) > _HIT_SIGMAS**2 * light.noise_scale * (excess * mean + camera.read_variance[c]))
