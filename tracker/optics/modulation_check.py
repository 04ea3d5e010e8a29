"""Whether a sweep was made with the configured kind of modulation. Its shape alone would fit either."""

import numpy as np

from tracker.config.settings import Settings
from tracker.optics.measured import load_source
from tracker.optics.spectrum import Channel

_LEAST_SPAN = 0.05  # of the wavenumber: a narrower band cannot tell a path from a phase
_MODULATED, _STATIC = 0.4, 0.1  # wavelengths of path across the bins: any useful stroke has more, and ABCD has less


def other_modulation(settings: Settings, channels: list[Channel]) -> list[str]:
    """A doubt, if there is one. Older files do not say what they were made with, but their phases show it."""
    name, kind = settings.config.instrument.calibration, settings.config.modulation.kind
    made = load_source(settings).get("modulation") or _evident_kind(channels) or kind
    if (made == "static") == (kind == "static"):
        return []
    what = "a static combiner" if made == "static" else "a modulator"
    return [
        f'{name} is a sweep of {what}, and modulation.kind is "{kind}". If it is another instrument\'s, sweep again'
    ]


def _evident_kind(channels: list[Channel]) -> str | None:
    """A modulator changes the path from bin to bin, so its phases grow with wavenumber. A combiner's do not."""
    lit = sorted((c for c in channels if c.visibility and c.by_bin is not None), key=lambda channel: channel.mean_k)
    k = np.array([channel.mean_k for channel in lit])
    if len(k) < 2 or np.ptp(k) < _LEAST_SPAN * k.mean():
        return None
    at_zero = np.array([np.asarray(channel.by_bin).sum(axis=0) for channel in lit])  # [channel, bin]
    steps_rad = np.unwrap(np.angle(at_zero[:, 1:] * at_zero[:, :-1].conj()), axis=0)
    strength = np.abs(at_zero).mean(axis=1) * [channel.flux**0.5 * channel.visibility for channel in lit]
    waves = np.ptp(np.cumsum([0, *np.polyfit(k, steps_rad, 1, w=strength)[0]])) * k.mean() / (2 * np.pi)
    return "ramp" if waves > _MODULATED else "static" if waves < _STATIC else None
