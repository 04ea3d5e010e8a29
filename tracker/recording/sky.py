"""Where the stations are, and how the star sees their baselines. It needs no network."""

import numpy as np

from tracker.arrays import Floats
from tracker.config.schema import Config
from tracker.errors import InputError, need_extra

_MJD_ZERO, _UNIX_MJD = 2_400_000.5, 40_587.0
_WGS84 = 1


def mjd(t_ns: int) -> float:
    return _UNIX_MJD + t_ns / 86_400e9


class Sky:
    def __init__(self, config: Config, origin: str) -> None:
        """Raises InputError, naming every key that is missing."""
        site, target = config.site, config.target
        missing = [
            f"site.{key}"
            for key in ("name", "latitude_deg", "longitude_deg", "diameter_m")
            if getattr(site, key) is None
        ]
        missing += [f"target.{key}" for key in ("name", "ra_deg", "dec_deg") if getattr(target, key) is None]
        self.names = config.array.telescopes or list(site.stations_m)
        missing += [f"site.stations_m.{name}" for name in self.names if name not in site.stations_m]
        missing += ["site.stations_m (two stations)"] * (len(self.names) != config.telescope_count)
        if missing:
            raise InputError(
                f"{origin} lacks {', '.join(missing)}. Add them to a configuration, and give it as --config"
            )
        self._erfa = need_extra("erfa", "fits")
        longitude, latitude = np.radians(np.array([site.longitude_deg, site.latitude_deg], float))
        self.centre_m: Floats = self._erfa.gd2gc(_WGS84, longitude, latitude, site.height_m)
        # [station, x y z], from the centre, along the Earth's axes
        self.stations_m: Floats = np.array([site.stations_m[name] for name in self.names]) @ _axes(longitude, latitude)
        self._east_north = _axes(*np.radians(np.array([target.ra_deg, target.dec_deg], float)))[:2]

    def uv_m(self, day: float, first: int, second: int) -> Floats:
        """UTC stands in for UT1, which turns a baseline by under 14 arcseconds."""
        to_earth = self._erfa.c2t06a(_MJD_ZERO, day, _MJD_ZERO, day, 0.0, 0.0)
        return np.asarray(self._east_north @ to_earth.T @ (self.stations_m[second] - self.stations_m[first]))


def _axes(longitude: float, latitude: float) -> Floats:
    """East, north and up, as rows."""
    east = np.array([-np.sin(longitude), np.cos(longitude), 0.0])
    up = np.array([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)])
    return np.array([east, np.cross(up, east), up])
