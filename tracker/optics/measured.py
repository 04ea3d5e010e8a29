"""Calibration files: versioned `.npz` archives of measured responses, or of darks."""

import io
import json
import zipfile
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from tracker import __version__, limits
from tracker.arrays import Array, Floats
from tracker.config.settings import Settings
from tracker.errors import InputError
from tracker.files.disk import create
from tracker.optics.spectrum import Channel

FORMAT = "fringe-tracker calibration"
VERSION = 1


def save_responses(path: Path, channels: list[Channel], source: dict[str, Any]) -> None:
    nodes = max(len(channel.k) for channel in channels)
    _save(
        path,
        "scan",
        source,
        {
            "k": np.array([np.pad(c.k, (0, nodes - len(c.k)), "edge") for c in channels]),
            "weight": np.array([np.pad(c.weight, (0, nodes - len(c.k))) for c in channels]),
            "mean_k": np.array([c.mean_k for c in channels]),
            "flux": np.array([c.flux for c in channels]),
            "visibility": np.array([c.visibility for c in channels]),
        },
    )


def save_dark(path: Path, bias_adu: Floats, read_noise_adu: Floats, source: dict[str, Any]) -> None:
    _save(path, "dark", source, {"bias_adu": bias_adu, "read_noise_adu": read_noise_adu})


def load_responses(settings: Settings) -> list[Channel]:
    name = str(settings.config.instrument.calibration)
    k, weight, mean_k, flux, visibility = _load(
        settings, name, "scan", {"k": 2, "weight": 2, "mean_k": 1, "flux": 1, "visibility": 1}
    )
    if (
        k.shape != weight.shape
        or not weight.any(axis=1).all()
        or min(k.min(), mean_k.min()) <= 0
        or k.max() > 1
        or min(flux.min(), visibility.min()) < 0
        or not (flux * visibility).any()
    ):
        raise InputError(f"{name} is damaged: its responses are not valid")
    channels = [
        Channel(k[i].astype(float), weight[i].astype(complex), float(mean_k[i]), float(flux[i]), float(visibility[i]))
        for i in range(len(k))
    ]
    check_band(settings, channels, name)
    return channels


def check_band(settings: Settings, channels: list[Channel], name: str) -> None:
    """Refuse responses far outside the configured band: another camera, or a wrong scan step."""
    instrument = settings.config.instrument
    short, long = instrument.span_nm
    for index, channel in enumerate(channels):
        wavelength = 2 * np.pi / channel.mean_k
        if channel.visibility and index not in instrument.bad_channels and not 0.8 * short < wavelength < 1.2 * long:
            raise InputError(
                f"{name} does not fit the configured camera: channel {index} is at {wavelength:.0f} nm, "
                f"and the band is {short:g} to {long:g} nm. Check instrument.band_nm and --step-nm"
            )


def load_dark(settings: Settings) -> tuple[Floats, Floats]:
    """Each channel's bias and read noise, in ADU."""
    bias, noise = _load(settings, str(settings.config.detector.dark), "dark", {"bias_adu": 1, "read_noise_adu": 1})
    return bias.astype(float), noise.astype(float)


def is_dark(data: bytes) -> bool:
    """Which key a calibration belongs under. Loading it then checks it properly."""
    return b"read_noise_adu.npy" in data


def _save(path: Path, kind: str, source: dict[str, Any], arrays: dict[str, Any]) -> None:
    about = {
        "format": FORMAT,
        "version": VERSION,
        "kind": kind,
        "software": __version__,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "source": source,
    }
    with create(path) as file:
        np.savez(file, about=json.dumps(about), **arrays)


def _load(settings: Settings, name: str, kind: str, axes: dict[str, int]) -> list[Array]:
    data = io.BytesIO(settings.files[name])
    try:
        with zipfile.ZipFile(data) as archive:
            if sum(member.file_size for member in archive.infolist()) > limits.CALIBRATION_BYTES:
                raise ValueError("it unpacks to more than the size limit")
        data.seek(0)
        with np.load(data, allow_pickle=False) as archive:
            stored = dict(archive)
        about = json.loads(str(stored["about"]))
        known, version, stored_kind = about["format"] == FORMAT, int(about["version"]), about["kind"]
    except Exception as error:  # zipfile, NumPy and json raise many kinds
        raise InputError(f"{name} is not a calibration file, or is damaged: {error}") from None
    if not known or version != VERSION:
        raise InputError(f"{name} has calibration format {version}, and this release reads {VERSION}: upgrade")
    if stored_kind != kind:
        raise InputError(f"{name} is a {stored_kind} calibration, where one from `calibrate {kind}` is needed")
    channels = settings.config.instrument.channel_count
    for key, count in axes.items():
        array = stored.get(key)
        kinds = "fc" if key == "weight" else "f"
        if array is None or array.ndim != count or array.dtype.kind not in kinds or not np.isfinite(array).all():
            raise InputError(f"{name} is damaged: {key} is missing or not valid")
        if len(array) != channels:
            raise InputError(
                f"{name} does not fit the configured camera: it has {len(array)} channels, "
                f"and {settings.origin} has {channels}"
            )
    return [stored[key] for key in axes]
