"""Finding the samples that a cosmic ray hit."""

from tracker.jit.compiler import kernel
from tracker.jit.linear import dot
from tracker.optics.model import Camera
from tracker.sensing.light import Light
from tracker.sensing.phasors import Phasors


@kernel
def mask_hits(camera: Camera, p: Phasors, light: Light, visibility: float, slack: float) -> None:
    """Mark cosmic rays: samples brighter than the fringe could make them, in few of the bins.

    `slack` is how far, in units of the flux, the fringe may be from its prediction.
    """
    bins, level = len(camera.exposure), max(light.s.level, 0.0)
    rows = 0
    for i in range(bins):
        rows += _count_hits(camera, p, light, i, level, visibility, slack) > 0
    if rows == 0 or rows > bins // 4:
        return
    seen = expected = 0.0
    for i in range(bins):
        if not _count_hits(camera, p, light, i, level, visibility, slack):
            seen += dot(p.electrons[i], p.valid[i])
            expected += camera.exposure[i] * (
                dot(light.profile, p.valid[i]) + visibility * dot(light.profile, p.fringe[0, i])
            )
    level = max(level, seen / max(expected, 1e-3))  # the light itself may have risen
    for i in range(bins):
        for c in range(len(camera.k) if _count_hits(camera, p, light, i, level, visibility, slack) else 0):
            if p.valid[i, c] and _too_bright(
                p.electrons[i, c],
                _brightest(camera, p, light, i, c, level, visibility, slack),
                camera.excess[c],
                camera.read_variance[c],
                light.s.noise_scale,
            ):
                p.valid[i, c] = 0.0
                p.s.hits += 1
    p.s.masked += p.s.hits


@kernel
def _count_hits(
    camera: Camera, p: Phasors, light: Light, i: int, level: float, visibility: float, slack: float
) -> float:
    electrons, valid, excess, read_variance = p.electrons[i], p.valid[i], camera.excess, camera.read_variance
    found, scale = 0.0, light.s.noise_scale
    for c in range(len(electrons)):
        mean = _brightest(camera, p, light, i, c, level, visibility, slack)
        found += valid[c] * _too_bright(electrons[c], mean, excess[c], read_variance[c], scale)
    return found


@kernel
def _brightest(
    camera: Camera, p: Phasors, light: Light, i: int, c: int, level: float, visibility: float, slack: float
) -> float:
    fringe = min(visibility * p.visibility[c], 1.0) * p.fringe[0, i, c]
    return float(1.1 * level * camera.exposure[i] * light.profile[c] * min(2.0, 1 + fringe + slack))


@kernel
def _too_bright(electrons: float, mean: float, excess: float, read_variance: float, noise_scale: float) -> bool:
    """Six standard errors above the mean, with room for the Poisson tail of a faint sample."""
    above = electrons - mean - 6 * excess
    return above * abs(above) > 36 * noise_scale * (excess * mean + read_variance)
