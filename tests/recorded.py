"""Recordings that are written by hand, of a fringe in closed form."""

import os
from datetime import UTC, datetime

import msgpack
import numpy as np

from sim_camera.processes import merged
from sim_camera.publisher import pack_frame
from sim_camera.seeds import seeded
from tracker.config.settings import from_dict
from tracker.recording.format import header

MIDNIGHT_NS = 1_768_435_200 * 10**9  # 2026-01-15, UTC
SITE = {"name": "Test", "latitude_deg": -24.6, "longitude_deg": -70.4, "diameter_m": 1.8}
ONE = {
    "instrument": {"passbands_nm": [[1999.9, 2000.1], [2199.9, 2200.1], [2399.9, 2400.1]]},
    "modulation": {"kind": "static", "bins": 4},
    "average": {"strokes": 20},
    "site": SITE | {"stations_m": {"A": [0, 0, 0], "B": [60, 40, 0]}},
}


def star(name, diameter_mas=None, ra_deg=100, dec_deg=-70):
    own = {"name": name, "ra_deg": ra_deg, "dec_deg": dec_deg}
    return {"target": own if diameter_mas is None else own | {"diameter_mas": diameter_mas}}


class Recorder:
    """Its clock and its stroke numbers run on from file to file."""

    def __init__(self, folder, *sections):
        self.folder, self.sections, self.rng = folder, merged(ONE, *sections), seeded(0)
        self.number, self.t_ns, self.entries = 0, MIDNIGHT_NS, []

    def change(self, *sections):
        """As the release before the `target` command recorded it."""
        targets = [{"target": own["target"]} for own in sections if "target" in own]  # replaced, and not merged
        self.sections = merged(self.sections, *sections) | merged(*targets)
        if self.entries:
            config = from_dict(self.sections).pack()["config"]
            self.entries.append({"type": "configure", "config": config, "files": {}, "new_optics": False})
        return self

    def wait(self, seconds):
        self.t_ns += int(1e9 * seconds)
        return self

    def expose(self, strokes, visibility=0.8, flux_e=1e5):
        """The visibility may be complex, and by [baseline, channel]."""
        settings = from_dict(self.sections)
        created = datetime.fromtimestamp(self.t_ns / 1e9, UTC).isoformat()
        self.entries = self.entries or [header(settings.pack()) | {"created": created}]
        fringe = np.multiply.outer(1j ** np.arange(4), np.broadcast_to(visibility, settings.config.shape[1:])).imag
        for _ in range(strokes):
            counts = (self.rng.poisson(flux_e * (1 + fringe)) + self.rng.normal(size=fringe.shape)).astype("<f4")
            reading_nm = [0.0] * settings.config.telescope_count if settings.config.is_array else 0.0
            frame = pack_frame(self.number, 0, counts, reading_nm, t_ns=self.t_ns)
            self.entries.append({"type": "stroke", "frames": [frame], "correction": None})
            self.number, self.t_ns = self.number + 1, self.t_ns + 10**6
        return self

    def save(self, name):
        path, entries, self.entries = self.folder / name, self.entries, []
        write(path, [*entries, {"type": "end"}])
        os.utime(path, ns=(self.t_ns, self.t_ns))
        return path


def read(path):
    """With nothing but msgpack."""
    with open(path, "rb") as file:
        return list(msgpack.Unpacker(file))


def write(path, entries):
    path.write_bytes(b"".join(map(msgpack.packb, entries)))
    return path
