"""Values that are allowed, and yet look as if they were given in another unit."""

import math
from collections.abc import Iterator
from itertools import pairwise

from tracker.config.schema import Config

_SHORTEST_NM = 100.0  # of any light that optics can carry
_LEAST_TRAVEL, _LEAST_STEP = 0.5, 0.05  # wavelengths: with less, a line cannot reach a fringe, or keep up with one
_SMALL_SPREAD_RAD = 1.0  # no combiner's outputs all lie this close


def slips(config: Config) -> list[str]:
    """Each is a sentence. None is an error, since an odd instrument may mean it."""
    return [*_micrometres(config), *_angles(config)]


def _micrometres(config: Config) -> Iterator[str]:
    instrument, modulation, control = config.instrument, config.modulation, config.control
    wavelength_nm, positions_nm = sum(instrument.span_nm) / 2, modulation.positions_nm
    least_nm = _LEAST_STEP * wavelength_nm
    lengths = {
        "instrument." + ("passbands_nm" if instrument.passbands_nm else "band_nm"): (wavelength_nm, _SHORTEST_NM),
        "control.limit_nm": (control.limit_nm, _LEAST_TRAVEL * wavelength_nm),
        "control.max_step_nm": (control.max_step_nm, least_nm),
        "search.range_nm": (config.search.range_nm, _LEAST_TRAVEL * wavelength_nm),
        "modulation.stroke_nm": (modulation.stroke_nm * (modulation.kind != "static"), least_nm),
        "modulation.positions_nm": (max(positions_nm) - min(positions_nm) if positions_nm else 0.0, least_nm),
    }
    for name, (length_nm, plausible_nm) in lengths.items():
        if 0 < length_nm < plausible_nm:
            yield f"{name} comes to only {length_nm:g} nm. If that is in µm, multiply it by 1000"


def _angles(config: Config) -> Iterator[str]:
    phases = config.modulation.phases_rad or []
    if any(high - low > 2 * math.pi for low, high in pairwise(sorted(phases))):
        radians = ", ".join(f"{math.radians(phase):.4f}" for phase in phases)
        yield f"modulation.phases_rad looks like degrees. In radians it would be [{radians}]"
    elif phases and 0 < max(phases) - min(phases) <= _SMALL_SPREAD_RAD:
        yield "modulation.phases_rad looks like fractions of a turn. For radians, multiply it by 2π"
    if abs(phase := config.instrument.dispersion[0]) > 2 * math.pi:
        yield f"instrument.dispersion begins with what looks like degrees, which would be {math.radians(phase):.4f} rad"
