"""Importing this loads the daemon's kernels, which is a third of what is left of its start."""

from tracker.config.settings import from_dict
from tracker.core.tracker import Tracker
from tracker.optics.model import build_models
from tracker.protocol.assembler import Assembler
from tracker.protocol.counters import Counters
from tracker.protocol.images import compile_sums

_settings = from_dict({"instrument": {"channels": 4}})
Tracker(_settings.config, build_models(_settings))
Assembler(_settings.config, Counters())
compile_sums()
