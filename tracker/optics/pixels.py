"""The pixel map, with what the configuration and the dark say of each pixel."""

import numpy as np

from tracker import limits
from tracker.arrays import Flags, Floats, Integers
from tracker.config.settings import Settings
from tracker.errors import InputError
from tracker.files.images import read_image
from tracker.optics.measured import load_dark
from tracker.protocol.pixel_map import PixelMap

_HOT_NOISE = 3.0  # times the median: such a pixel adds as much noise as nine others
_LEAST_NOISE_ADU = 0.5  # under it, rounding alone can make a sound pixel seem noisy or dead


def hot_pixels(noise_adu: Floats) -> Flags:
    """Those of a dark that are far noisier than the rest, or that never change."""
    usual = np.median(noise_adu)
    return np.asarray(
        (noise_adu > _HOT_NOISE * max(usual, _LEAST_NOISE_ADU)) | ((noise_adu == 0) & (usual > _LEAST_NOISE_ADU))
    )


def read_map(settings: Settings) -> Integers:
    """[height, width]"""
    name, config = str(settings.config.detector.pixel_map), settings.config
    image, samples = read_image(settings.files[name], name), config.sample_count
    if image.ndim != 2 or image.dtype.kind not in "iuf" or not image.size or (image != np.round(image)).any():
        raise InputError(f"{name} must be one image of integers, and is {image.dtype} of shape {list(image.shape)}")
    if image.size * config.image_rows > limits.PIXELS:
        raise InputError(f"{name} makes more than {limits.PIXELS} pixels a stroke: read a smaller part of the camera")
    if image.min() < -1 or image.max() >= samples:
        raise InputError(
            f"{name} holds {image.min():g} to {image.max():g}, and must hold -1 or a sample from 0 to {samples - 1}: "
            f"{settings.origin} has {config.describe_shape()}"
        )
    channels = config.instrument.channel_count
    missing = np.setdiff1d(np.arange(samples), image)
    for sample in missing[~np.isin(missing % channels, config.instrument.bad_channels)][:1]:
        raise InputError(
            f"{name} gives sample {sample} no pixel: check instrument.channels, "
            f"or list channel {sample % channels} in instrument.bad_channels"
        )
    return image.astype(np.int64)


def image_shape(settings: Settings) -> tuple[int, ...] | None:
    """Of a stroke's images, if the camera sends any."""
    return (settings.config.image_rows, *read_map(settings).shape) if settings.config.detector.pixel_map else None


def per_pixel(settings: Settings, index: Integers) -> Floats:
    """The configured bias, gain, read noise and saturation, for pixels that add to these samples."""
    detector, channels = settings.config.detector, settings.config.instrument.channel_count
    values = detector.bias_adu, detector.gain_e_per_adu, detector.read_noise_e, detector.saturation_adu or np.inf
    return np.array([np.full(channels, value, float)[index % channels] for value in values])


def load_pixel_map(settings: Settings) -> PixelMap | None:
    config = settings.config
    if not config.detector.pixel_map:
        return None
    image = read_map(settings)
    places, count, rows = np.flatnonzero(image >= 0), config.sample_count, config.image_rows
    samples = image.ravel()[places]
    bias, gain, noise, saturation = per_pixel(settings, samples)
    sound = np.ones(len(places), bool)
    if config.detector.dark:
        bias, noise_adu = (values.ravel()[places] for values in load_dark(settings, image.shape))
        noise, sound = noise_adu * gain, ~hot_pixels(noise_adu)
    kept = np.bincount(samples, sound, count)
    weights = (np.bincount(samples, minlength=count) / np.maximum(kept, 1))[samples] ** (rows == 1)
    variance = np.bincount(samples, sound * (weights * noise) ** 2, count).astype(float)
    saturation = np.minimum(saturation * (1 - 1e-7), limits.HIGHEST_ADU)  # a float32 may be rounded down from it
    return PixelMap(
        (rows, *image.shape), places[sound], samples[sound], bias[sound], saturation[sound], weights[sound], variance
    )
