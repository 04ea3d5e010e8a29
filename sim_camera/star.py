"""What each baseline sees of a resolved star, through unequal air. It shares no geometry with the tracker's export."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from sim_camera.flaws import Flaws
from sim_camera.light import Light
from sim_camera.scene import Scene, Star
from tracker.arrays import Complexes, Floats
from tracker.config.settings import Settings
from tracker.errors import InputError

_MAS = np.pi / 648e6
_CHORDS = 128  # across the disc: exact out to its fortieth null
_AIR_NM3 = 2.96e7  # Cauchy's k³ term, for a metre at 744 hPa and 288 K: its slide is then 483 nm in the K band
_J2000_S = 946_728_000
_PRECESSION_ARCSEC = (2306.2181, 2004.3109)  # a century, about the pole and across it (Lieske 1977)
_SIDEREAL_DEG = (280.46061837, 360.98564736629)  # at J2000, and a day


def light_of_each_baseline(
    settings: Settings, scene: Scene, air_m: Sequence[float], unix_s: float, plain: Light | None = None
) -> list[Light]:
    """`air_m` is by telescope."""
    if scene.star != Star() or any(air_m):
        return [Light(settings, scene.flaws, own) for own in coherences(settings, scene.star, air_m, unix_s)]
    if plain is None or scene.flaws != Flaws():
        plain = Light(settings, scene.flaws)
    return [plain] * len(settings.config.pairs)


def coherences(
    settings: Settings, star: Star, air_m: Sequence[float], unix_s: float
) -> list[Callable[[Floats], Complexes]]:
    """Each baseline's complex visibility, by wavenumber."""
    pairs, middle_k = settings.config.pairs, np.pi * sum(1 / edge for edge in settings.config.instrument.span_nm)
    places_m = projected_m(settings, unix_s) if star != Star() else np.zeros((len(pairs), 2))

    def seen(uv_m: Floats, metres: float, k: Floats) -> Complexes:
        return np.asarray(coherence(star, uv_m, k) * np.exp(1j * _AIR_NM3 * metres * (k**3 - 3 * middle_k**2 * k)))

    return [partial(seen, uv_m, air_m[b] - air_m[a]) for uv_m, (a, b) in zip(places_m, pairs, strict=True)]


def coherence(star: Star, uv_m: Floats, k: Floats) -> Complexes:
    """Light from the side toward which a baseline points reaches its second telescope first."""
    angles = np.pi * np.arange(1, _CHORDS + 1) / (_CHORDS + 1)
    radius_nm = 1e9 * np.hypot(*uv_m) * _MAS * star.diameter_mas / 2
    disc = np.cos(k[..., None] * radius_nm * np.cos(angles)) @ np.sin(angles) ** 2 / (np.sin(angles) ** 2).sum()
    companion = star.companion * np.exp(-1j * k * 1e9 * _MAS * (uv_m @ star.companion_mas))
    return np.asarray((disc + companion) / (1 + star.companion))


def projected_m(settings: Settings, unix_s: float) -> Floats:
    """[baseline, east and north]. With no site or target, the star is overhead."""
    config, site, target = settings.config, settings.config.site, settings.config.target
    names = config.array.telescopes or list(site.stations_m)
    if len(names) != config.telescope_count or not set(names) <= set(site.stations_m):
        raise InputError(f"{settings.origin}: simulator.star needs each telescope in site.stations_m")
    baselines = np.array([np.subtract(site.stations_m[names[b]], site.stations_m[names[a]]) for a, b in config.pairs])
    if site.latitude_deg is None or site.longitude_deg is None or target.ra_deg is None or target.dec_deg is None:
        return baselines[:, :2]
    days = (unix_s - _J2000_S) / 86_400
    along, across = (rate * days / 36_525 / 3600 for rate in _PRECESSION_ARCSEC)
    sidereal = _SIDEREAL_DEG[0] + _SIDEREAL_DEG[1] * days + site.longitude_deg
    # From up, east and north at the site, by way of the pole, to the same three at the star.
    turn = np.eye(3)
    for axis, degrees in (
        (1, -site.latitude_deg),
        (2, sidereal - along),
        (1, across),
        (2, -along - target.ra_deg),
        (1, target.dec_deg),
    ):
        turn = _rotation(axis, np.radians(degrees)) @ turn
    return np.asarray(baselines[:, [2, 0, 1]] @ turn[1:].T)


def _rotation(axis: int, angle: float) -> Floats:
    matrix, (one, other) = np.eye(3), ((axis + 1) % 3, (axis + 2) % 3)
    matrix[one, one] = matrix[other, other] = np.cos(angle)
    matrix[one, other], matrix[other, one] = -np.sin(angle), np.sin(angle)
    return matrix
