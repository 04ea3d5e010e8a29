"""Strokes and windows as the rows of structured arrays. Their fields are public, through `tracker.data`."""

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import chain, groupby, islice
from typing import Any

import numpy as np

from tracker.arrays import Array
from tracker.protocol import wire
from tracker.recording.averages import Reduced
from tracker.recording.located import Located

# A type and values. The type of an array's rows can change only where the settings do.
Row = tuple[np.dtype[Any], tuple[Any, ...]]
Field = tuple[str, str, tuple[int, ...]]
_PIECE_BYTES = 4 * 2**20
_STAR, _TELESCOPE, _STATE, _FLAGS = "U60", "U32", "U9", "U400"  # the longest that each can be
_LENGTHS = ("opd_nm", "opd_sigma_nm", "delay_nm", "group_delay_nm", "group_delay_sigma_nm", "misfit_nm")
_BY_CHANNEL = ("flux_e", "v2", "v2_sigma", "phase_rad", "phase_sigma_rad")
_NOT_A_TIME = -(2**63)


def in_pieces(rows: Iterable[Row]) -> Iterator[Array]:
    """A piece ends early where the type changes."""
    for dtype, alike in groupby(rows, key=lambda row: row[0]):
        for first in alike:
            piece = chain([first], islice(alike, _PIECE_BYTES // dtype.itemsize))  # noqa: B031
            yield np.fromiter((values for _, values in piece), dtype)


@lru_cache
def _dtype(number: str, *fields: Field) -> np.dtype[Any]:
    return np.dtype([("time", "M8[ns]"), (number, "i8"), *fields])


def _row(number: str, stroke: int, t_ns: int, fields: dict[Field, Any]) -> Row:
    return _dtype(number, *fields), (t_ns if t_ns < 2**63 else _NOT_A_TIME, stroke, *fields.values())


def stroke_row(located: Located, target: str | None) -> Row:
    stroke, config = located.stroke, located.settings.config
    lines = (len(config.moving_telescopes),)
    fields: dict[Field, Any] = {
        ("target", _STAR, ()): target or "",
        ("delay_line_nm", "f8", lines): located.reading_nm,
        ("position_nm", "f8", lines): stroke.delay_line_nm,
        ("feedforward_nm", "f8", lines): stroke.feedforward_nm,
    }
    return _row("stroke", stroke.number, stroke.t_ns, fields)


def correction_row(located: Located) -> Row:
    correction, config = located.correction or {}, located.settings.config
    setpoints_nm, states, _ = wire.by_line(correction)
    fields: dict[Field, Any] = {
        ("state", _STATE, (len(states),)): states,
        ("setpoint_nm", "f8", (len(states),)): setpoints_nm,
    }
    for name, plural in (("opd_nm", "opds_nm"), ("opd_sigma_nm", "opd_sigmas_nm"), ("snr", "snrs")):
        fields[name, "f8", (len(config.pairs),)] = correction.get(plural if config.is_array else name)
    return _row("stroke", located.stroke.number, located.stroke.t_ns, fields)


def counts_row(located: Located) -> Row:
    stroke = located.stroke
    return _row("stroke", stroke.number, stroke.t_ns, {("counts_adu", "f8", stroke.counts.shape): stroke.counts})


def average_rows(window: Reduced) -> Iterator[Row]:
    config = window.settings.config
    for average, model, pair in zip(window.messages, window.models, config.pairs, strict=False):
        channels = model.camera.k.shape
        fields = {
            **_labels(average, "baseline", [config.telescope_names[t] for t in pair], average["flags"]),
            **{(name, "f8", ()): math.nan if average[name] is None else average[name] for name in _LENGTHS},
            ("wavelength_nm", "f8", channels): 2 * np.pi / model.camera.k,
            **{(name, "f8", channels): average[name] for name in _BY_CHANNEL},
            ("beam_flux_e", "f8", (2, *channels)): average["beam_flux_e"] or math.nan,
        }
        yield _row("first_stroke", average["first_stroke"], window.t_ns, fields)


def closure_rows(window: Reduced) -> Iterator[Row]:
    k = np.mean([model.camera.k for model in window.models], axis=0)
    for closure in window.messages[len(window.models) :]:
        for n, names in enumerate(closure["triangles"]):
            fields = {
                **_labels(closure, "triangle", names, closure["flags"][n]),
                ("wavelength_nm", "f8", k.shape): 2 * np.pi / k,
                **{(name, "f8", k.shape): closure[name][n] for name in ("phase_rad", "phase_sigma_rad")},
            }
            yield _row("first_stroke", closure["first_stroke"], window.t_ns, fields)


def _labels(message: dict[str, Any], whose: str, names: list[str], flags: list[str]) -> dict[Field, Any]:
    return {
        ("strokes", "i8", ()): message["strokes"],
        ("target", _STAR, ()): message["target"] or "",
        (whose, _TELESCOPE, (len(names),)): names,
        ("flags", _FLAGS, ()): " ".join(flags),
    }
