"""Calibration files: versioned `.npz` archives of measured responses, or of darks."""

import io
import json
import zipfile
from collections.abc import Callable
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
# A file is written in the oldest version that can hold it.
_VERSIONS = {"dark": 1, "scan": 1, "sweep": 2}
_BEAMS_VERSION = 3  # an older release would read such a sweep, and silently leave the beams unequal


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


def save_sweep(path: Path, baselines: list[list[Channel]], source: dict[str, Any]) -> None:
    nodes = max(len(channel.k) for channels in baselines for channel in channels)
    columns: dict[str, Callable[[Channel], Any]] = {
        "k": lambda c: np.pad(c.k, (0, nodes - len(c.k)), "edge"),
        "weight": lambda c: np.pad(np.asarray(c.by_bin), ((0, nodes - len(c.k)), (0, 0))),
        "mean_k": lambda c: c.mean_k,
        "flux": lambda c: c.flux,
        "visibility": lambda c: c.visibility,
        "exposure": lambda c: c.exposure,
    }
    arrays = {
        name: np.array([[value(c) for c in channels] for channels in baselines]) for name, value in columns.items()
    }
    _save(path, "sweep", source, arrays)


def save_beams(path: Path, settings: Settings, shares: Floats, source: dict[str, Any]) -> None:
    """The configured sweep, with each beam's share of every sample as [baseline, channel, bin, telescope]."""
    about, stored = _read(settings, str(settings.config.instrument.calibration), ("sweep",))
    _save(path, "sweep", {"sweep": about.get("source"), **source}, stored | {"shares": shares})


def save_dark(path: Path, bias_adu: Floats, read_noise_adu: Floats, source: dict[str, Any]) -> None:
    _save(path, "dark", source, {"bias_adu": bias_adu, "read_noise_adu": read_noise_adu})


def load_responses(settings: Settings, baseline: int = 0) -> list[Channel]:
    """A scan serves every baseline."""
    name, config = str(settings.config.instrument.calibration), settings.config
    about, stored = _read(settings, name, ("scan", "sweep"))
    axes = {"k": 2, "weight": 2, "mean_k": 1, "flux": 1, "visibility": 1}
    if about["kind"] == "scan":
        return _channels(settings, name, *_checked(settings, name, stored, axes))
    if {array.shape[:1] for array in stored.values()} != {(len(config.pairs),)}:
        raise InputError(f"{name} was not made for {len(config.pairs)} baseline(s), or is damaged")
    own = {key: array[baseline] for key, array in stored.items()}
    k, by_bin, *rest, exposure = _checked(settings, name, own, axes | {"weight": 3, "exposure": 2})
    if {by_bin.shape[2], exposure.shape[1]} != {config.modulation.bins}:
        raise InputError(
            f"{name} has {by_bin.shape[2]} bins, and {settings.origin} has {config.modulation.bins}: sweep again"
        )
    if exposure.min() <= 0:
        raise InputError(f"{name} is damaged: its responses are not valid")
    spectra = np.sqrt((np.abs(by_bin) ** 2).mean(axis=2))
    channels = _channels(settings, name, k, spectra / np.maximum(spectra.sum(axis=1, keepdims=True), 1e-300), *rest)
    return [
        c._replace(by_bin=by_bin[n].astype(complex), exposure=exposure[n].astype(float)) for n, c in enumerate(channels)
    ]


def load_source(settings: Settings) -> dict[str, Any]:
    """What the configured sweep or scan says of its making."""
    source = _read(settings, str(settings.config.instrument.calibration), ("scan", "sweep"))[0].get("source")
    source = source.get("sweep", source) if isinstance(source, dict) else None
    return source if isinstance(source, dict) else {}


def load_lamp(settings: Settings) -> Floats:
    """The electrons that the lamp gave each sample of the configured sweep, [baseline, channel, bin]."""
    stored = _read(settings, str(settings.config.instrument.calibration), ("sweep",))[1]
    return np.asarray(stored["flux"][..., None] * stored["exposure"], float)


def load_beams(settings: Settings) -> Floats | None:
    """Each beam's part of that, on a last axis of telescopes. None if they were not measured."""
    name = settings.config.instrument.calibration
    shares = _read(settings, name, ("scan", "sweep"))[1].get("shares") if name else None
    if shares is None:
        return None
    lamp_e, telescopes = load_lamp(settings), settings.config.telescope_count
    if shares.shape[:-1] != lamp_e.shape or shares.dtype.kind != "f" or not (np.abs(shares) <= 2).all():
        raise InputError(f"{name} is damaged: shares is not valid")
    if shares.shape[-1] != telescopes:
        raise InputError(f"{name} has {shares.shape[-1]} beams, and {settings.origin} has {telescopes} telescopes")
    return np.asarray(lamp_e[..., None] * shares)


def _channels(settings: Settings, name: str, *arrays: Array) -> list[Channel]:
    k, weight, mean_k, flux, visibility = arrays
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


def load_dark(settings: Settings, image: tuple[int, ...] | None = None) -> tuple[Floats, Floats]:
    """Bias and read noise in ADU, shaped as one exposure, or as one image."""
    name, shape = str(settings.config.detector.dark), image or settings.config.shape[1:]
    stored = _read(settings, name, ("dark",))[1]
    if (found := np.shape(stored.get("bias_adu", ()))) != shape and max(len(found), len(shape)) > 1:
        raise InputError(f"{name} does not fit the configured camera: its shape is {list(found)}, not {list(shape)}")
    bias, noise = _checked(settings, name, stored, dict.fromkeys(("bias_adu", "read_noise_adu"), len(shape)), shape[0])
    if noise.shape != bias.shape:
        raise InputError(f"{name} is damaged: read_noise_adu is not valid")
    return bias.astype(float), noise.astype(float)


def is_dark(data: bytes) -> bool:
    """Which key a calibration belongs under. Loading it then checks it properly."""
    return b"read_noise_adu.npy" in data


def _save(path: Path, kind: str, source: dict[str, Any], arrays: dict[str, Any]) -> None:
    about = {
        "format": FORMAT,
        # A dark of an array or an image is version 2.
        "version": max(_VERSIONS[kind], np.ndim(arrays.get("bias_adu", 0)), _BEAMS_VERSION * ("shares" in arrays)),
        "kind": kind,
        "software": __version__,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "source": source,
    }
    with create(path) as file:
        np.savez(file, about=json.dumps(about), **arrays)


def _read(settings: Settings, name: str, kinds: tuple[str, ...]) -> tuple[dict[str, Any], dict[str, Array]]:
    """What it says about itself, and its arrays."""
    data = io.BytesIO(settings.files[name])
    try:
        with zipfile.ZipFile(data) as archive:
            if sum(member.file_size for member in archive.infolist()) > limits.CALIBRATION_BYTES:
                raise ValueError("it unpacks to more than the size limit")
        data.seek(0)
        with np.load(data, allow_pickle=False) as archive:
            stored = dict(archive)
        about = json.loads(str(stored.pop("about")))
        known, version, stored_kind = about["format"] == FORMAT, int(about["version"]), about["kind"]
    except Exception as error:  # zipfile, NumPy and json raise many kinds
        raise InputError(f"{name} is not a calibration file, or is damaged: {error}") from None
    if not known or not 1 <= version <= _BEAMS_VERSION:
        raise InputError(
            f"{name} has calibration format {version}, and this release reads up to {_BEAMS_VERSION}: upgrade"
        )
    if stored_kind not in kinds:
        raise InputError(f"{name} is a {stored_kind} calibration, where one from `calibrate {kinds[-1]}` is needed")
    return about, stored


def _checked(
    settings: Settings, name: str, stored: dict[str, Array], axes: dict[str, int], length: int = 0
) -> list[Array]:
    channels = length or settings.config.instrument.channel_count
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
