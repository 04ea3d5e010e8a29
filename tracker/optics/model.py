"""Everything about the instrument that the estimators need, built once from the settings."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tracker.arrays import Complexes, Floats
from tracker.config.settings import Settings
from tracker.config.slips import slips
from tracker.errors import InputError
from tracker.logs import log
from tracker.optics.measured import load_beams, load_dark, load_responses
from tracker.optics.modulation_check import other_modulation
from tracker.optics.photometry import NO_PHOTOMETRY, Photometry, build_photometry
from tracker.optics.pixels import load_pixel_map
from tracker.optics.response import Response, build_response
from tracker.optics.spectrum import modelled_channels, passbands_k
from tracker.optics.tables import noise_factor
from tracker.optics.templates import Templates, build_templates, for_star, trial_grid
from tracker.protocol.pixel_map import PixelMap

WORST_NOISE_FACTOR = 300.0
VARIANCE_FLOOR = 1e-4  # e², so that a noiseless detector in the dark has finite weights
_ENVELOPE_STEP_RAD = 0.02  # across a channel: interpolating its envelope then errs by under 0.01%
_MOST_ENVELOPE_VALUES = 2**20


class Camera(NamedTuple):
    """Arrays are [channel] unless stated."""

    bias_adu: Floats
    gain_e_per_adu: Floats
    saturation_adu: Floats
    read_variance: Floats
    excess: Floats
    usable: Floats  # 1 or 0
    share: Floats  # the expected flux, with a mean of 1 over usable channels
    visibility: Floats  # the expected visibility, relative
    k: Floats
    exposure: Floats  # [bin, channel]: each sample's share of its channel's light, with a mean of 1
    envelope: Floats  # P as [opd, real and imaginary, bin, channel], centred on zero OPD
    envelope_step_nm: float
    middle_k: float
    triangle: bool


@dataclass(frozen=True)
class Model:
    response: Response
    camera: Camera
    templates: Templates
    calibrated: bool = False  # the responses hold a lamp's colour
    static: bool = False  # all bins are exposed at once
    pixels: PixelMap | None = None  # of the whole camera
    photometry: Photometry = NO_PHOTOMETRY  # likewise
    doubts: tuple[str, ...] = ()  # about the configuration and its files, as sentences

    @property
    def finds_central_fringe(self) -> bool:
        """False for lasers and narrow lines, whose fringes are all alike."""
        return self.templates.sidelobe > 0 and bool(self.templates.rivals.any())

    @property
    def shows_slide(self) -> bool:
        """Whether the channels' phases can say where the envelope is."""
        return self.finds_central_fringe and bool(np.ptp(self.camera.k[self.camera.usable > 0]))

    def for_star(self, visibility: Complexes) -> "Model":
        """For averages of a star with this visibility in each channel. The camera's table of P stays a point's."""
        weight = self.response.weight * (visibility / np.abs(visibility))[:, None, None]
        camera = self.camera._replace(visibility=self.camera.visibility * np.abs(visibility))
        templates = for_star(self.templates, visibility)
        return replace(self, response=replace(self.response, weight=weight), camera=camera, templates=templates)


def detector_arrays(settings: Settings, baseline: int = 0) -> tuple[Floats, Floats, Floats, Floats]:
    """Each channel's bias in ADU, gain, read noise in electrons and saturation in ADU."""
    return _detector_arrays(settings, baseline, load_pixel_map(settings))


def _detector_arrays(
    settings: Settings, baseline: int, pixels: PixelMap | None
) -> tuple[Floats, Floats, Floats, Floats]:
    detector = settings.config.detector
    bias, gain, noise, saturation = (
        np.full(settings.config.instrument.channel_count, value, float)
        for value in (
            detector.bias_adu,
            detector.gain_e_per_adu,
            detector.read_noise_e,
            detector.saturation_adu or np.inf,
        )
    )
    if pixels:  # its sums have no bias, and know their own saturation
        variance = pixels.read_variance.reshape(-1, len(settings.config.pairs), len(gain))[:, baseline].mean(axis=0)
        return 0 * bias, gain, np.sqrt(variance), np.full(len(gain), np.inf)
    if detector.dark:
        bias, noise_adu = (values.reshape(-1, len(gain))[baseline] for values in load_dark(settings))
        noise = noise_adu * gain
    return bias, gain, noise, saturation * (1 - 1e-7)  # a float32 count may be rounded down from it


def all_detector_arrays(settings: Settings) -> Floats:
    """The same as [quantity, baseline, channel]."""
    pixels = load_pixel_map(settings)
    return np.stack([_detector_arrays(settings, b, pixels) for b in range(len(settings.config.pairs))], axis=1)


def build_models(settings: Settings) -> list[Model]:
    """One for each baseline. Doubts about the settings are logged."""
    models = _build_models(settings)
    for doubt in dict.fromkeys(doubt for model in models for doubt in model.doubts):
        log.warning("%s", doubt)
    return models


def _build_models(settings: Settings) -> list[Model]:
    config, pixels = settings.config, load_pixel_map(settings)
    if not (config.instrument.calibration or config.detector.dark or pixels):
        return [build_model(settings)] * len(config.pairs)
    models = [_build_model(settings, baseline, pixels) for baseline in range(len(config.pairs))]
    if (beams_e := load_beams(settings)) is None:
        return models
    usable = np.array([model.camera.usable > 0 for model in models])
    photometry = build_photometry(beams_e, [model.response for model in models], usable, config.pairs)
    return [replace(model, photometry=photometry) for model in models]


def build_model(settings: Settings, baseline: int = 0) -> Model:
    """Raises InputError for a geometry that cannot measure phase."""
    return _build_model(settings, baseline, load_pixel_map(settings))


def _build_model(settings: Settings, baseline: int, pixels: PixelMap | None) -> Model:
    config = settings.config
    instrument, detector = config.instrument, config.detector
    doubts = slips(config)
    if instrument.calibration:
        channels = load_responses(settings, baseline)
        doubts += other_modulation(settings, channels)
    else:
        channels = modelled_channels(settings, doubts.append)
    flux = np.array([channel.flux for channel in channels])
    visibility = np.array([channel.visibility for channel in channels])
    usable = (flux > 1e-9 * flux.max()) & (visibility > 0)
    usable[instrument.bad_channels] = False
    if not usable.any():
        raise InputError(f"{settings.origin}: instrument.bad_channels leaves no channel that has light")

    centred = build_response(channels, config.modulation, 0.0)
    usable &= noise_factor(centred.fringe(np.zeros(1))[0], centred.exposure) < WORST_NOISE_FACTOR
    if not usable.any():
        raise InputError(
            f"{settings.origin}: this geometry cannot measure phase: in no channel do the bins see three "
            "distinct phases of a fringe. The stroke is too short, its bins lie a multiple of half a wavelength "
            "apart, or it is outside the envelope. Change modulation.stroke_nm, bins, centre_nm or positions_nm"
            + "".join(f". {doubt}" for doubt in doubts)
        )
    share = flux * usable / flux[usable].mean()
    visibility = visibility * usable / np.average(visibility, weights=share)
    gain = share**0.75 * visibility  # between the photon-limited power of 1/2 and the read-limited 1

    step_nm, side = trial_grid(channels, gain)
    reach_nm = side * step_nm + 8 * np.pi / centred.mean_k[usable].min()
    response = build_response(channels, config.modulation, reach_nm)
    width = max(
        float(np.sqrt(np.abs(c.weight) @ (c.k - c.mean_k) ** 2 / np.abs(c.weight).sum()))
        for c, used in zip(channels, usable, strict=True)
        if used
    )
    nodes = int(
        np.clip(
            np.ceil(reach_nm * width / _ENVELOPE_STEP_RAD),
            1,
            max(8, _MOST_ENVELOPE_VALUES // response.weight[:, 0].size),
        )
    )
    envelope = response.envelope(np.linspace(-reach_nm, reach_nm, 2 * nodes + 1))

    bias, electrons_per_adu, read_noise, saturation = _detector_arrays(settings, baseline, pixels)
    bands = passbands_k(instrument)
    middle_k = np.average(response.mean_k, weights=share) if instrument.calibration else (bands.min() + bands.max()) / 2
    camera = Camera(
        bias,
        electrons_per_adu,
        saturation,
        read_noise**2 + VARIANCE_FLOOR,
        np.full(len(bias), detector.excess_noise),
        usable.astype(float),
        share,
        visibility,
        response.mean_k,
        response.exposure,
        np.ascontiguousarray(np.stack([envelope.real, envelope.imag], axis=1)),
        float(reach_nm / nodes),
        float(middle_k),
        config.modulation.waveform == "triangle",
    )
    templates = build_templates(channels, response, gain, step_nm, side)
    return Model(
        response,
        camera,
        templates,
        bool(instrument.calibration),
        config.modulation.kind == "static",
        pixels,
        doubts=tuple(doubts),
    )
