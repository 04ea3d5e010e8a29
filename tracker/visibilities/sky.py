"""Where the stations are, and how a star sees their baselines. It needs no network."""

from typing import NamedTuple

import numpy as np

from tracker.arrays import Floats
from tracker.config.schema import Config, Target
from tracker.errors import InputError, need_extra
from tracker.files.times import UNIX_MJD

_MJD_ZERO = 2_400_000.5
_WGS84 = 1
_MAS = np.pi / 648e6
_ANGLES = np.pi * (np.arange(64) + 0.5) / 64  # Bessel's integral is then exact out to a disc's thirtieth null


def mjd(t_ns: int) -> float:
    return UNIX_MJD + t_ns / 86_400e9


def moment(t_ns: int) -> str:
    return str(np.datetime64(t_ns, "ns").astype("M8[s]"))


def uniform_disc(diameter_mas: float, cycles_per_rad: Floats) -> Floats:
    """Its visibility 2·J₁(x)/x, which is J₀(x) + J₂(x).

    >>> uniform_disc(1.0, np.array([0, 1, 3.8317]) / (np.pi * _MAS)).round(4) + 0
    array([1.    , 0.8801, 0.    ])
    """
    x = np.pi * _MAS * diameter_mas * cycles_per_rad
    return np.asarray(np.cos(x[..., None] * np.sin(_ANGLES)) @ (1 + np.cos(2 * _ANGLES)) / len(_ANGLES))


def missing_keys(target: Target) -> list[str]:
    return [f"target.{key}" for key in ("name", "ra_deg", "dec_deg") if getattr(target, key) is None]


def lacks(origin: str, keys: list[str]) -> InputError:
    return InputError(f"{origin} lacks {', '.join(keys)}. Add them to a configuration, and give it as --config")


class View(NamedTuple):
    stations_m: Floats  # [station, east and north], on the sky
    altitude_deg: float

    def uv_m(self, pairs: list[tuple[int, int]]) -> Floats:
        """[baseline, u and v]"""
        first, second = np.transpose(pairs)
        return np.asarray(self.stations_m[second] - self.stations_m[first])


class Sky:
    def __init__(self, config: Config, origin: str) -> None:
        """Raises InputError if the site is not whole, naming every key that is missing."""
        self.site = site = config.site
        self.names = config.array.telescopes or list(site.stations_m)
        keys = [key for key in ("name", "latitude_deg", "longitude_deg", "diameter_m") if getattr(site, key) is None]
        stations = [f"site.stations_m.{name}" for name in self.names if name not in site.stations_m]
        stations += ["site.stations_m (two stations)"] * (len(self.names) != config.telescope_count)
        if keys or stations:
            raise lacks(origin, [f"site.{key}" for key in keys] + missing_keys(config.target) + stations)
        self._erfa = need_extra("erfa", "fits")
        longitude, latitude = np.radians(np.array([site.longitude_deg, site.latitude_deg], float))
        self.centre_m: Floats = self._erfa.gd2gc(_WGS84, longitude, latitude, site.height_m)
        self._local = _axes(longitude, latitude)
        # [station, x y z], from the centre, along the Earth's axes
        self.stations_m: Floats = np.array([site.stations_m[name] for name in self.names]) @ self._local

    def view(self, target: Target, t_ns: int) -> View:
        """UTC stands in for UT1, which turns a baseline by under 14 arcseconds."""
        to_earth = self._erfa.c2t06a(_MJD_ZERO, mjd(t_ns), _MJD_ZERO, mjd(t_ns), 0.0, 0.0)
        axes = _axes(*np.radians(np.array([target.ra_deg, target.dec_deg], float))) @ to_earth.T
        return View(
            self.stations_m @ axes[:2].T, float(np.degrees(np.arcsin(np.clip(axes[2] @ self._local[2], -1, 1))))
        )


def separation_rad(one: Target, other: Target) -> float:
    places = (_axes(*np.radians(np.array([star.ra_deg, star.dec_deg], float)))[2] for star in (one, other))
    return float(np.linalg.norm(np.subtract(*places)))


def _axes(longitude: float, latitude: float) -> Floats:
    """East, north and up, as rows."""
    east = np.array([-np.sin(longitude), np.cos(longitude), 0.0])
    up = np.array([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)])
    return np.array([east, np.cross(up, east), up])
