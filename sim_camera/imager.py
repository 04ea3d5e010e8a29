"""A camera that sends pixels: where each sample's light falls."""

import numpy as np

from sim_camera.ccd import Ccd
from sim_camera.scene import Image, Scene
from sim_camera.seeds import as_built
from tracker.arrays import Array, Floats, Integers
from tracker.config.settings import Settings
from tracker.errors import InputError
from tracker.files.images import read_image


class Imager:
    """Spectra lie along x, one above the other. With no `simulator.image`, the light falls as the pixel map says."""

    def __init__(self, settings: Settings, scene: Scene, rng: np.random.Generator) -> None:
        config, image = settings.config, scene.image
        self._rows, samples, channels = config.image_rows, config.sample_count, config.shape[-1]
        flaws = as_built(0)  # the same camera in each run
        if image:
            index, profile = _spectra(image, samples // channels, channels, settings.origin)
        else:
            name = str(config.detector.pixel_map)
            index = read_image(settings.files[name], name)
            if index.ndim != 2 or index.dtype.kind not in "iuf" or not index.max() < samples:
                raise InputError(f"{name} is no pixel map for {config.describe_shape()}")
            index, profile = index.astype(int), flaws.uniform(0.5, 1.5, index.shape)
        self._index, profile = np.maximum(index, 0), profile * (index >= 0)
        self._share = profile / np.maximum(np.bincount(self._index.ravel(), profile.ravel()), 1e-300)[self._index]
        self._hot_e = np.zeros(index.shape)
        if image:
            self._hot_e.flat[flaws.choice(index.size, min(image.hot_pixels, index.size), replace=False)] = image.hot_e
        self._ccd = Ccd(config, scene.dtype, rng, self._index % channels)

    def read(self, mean_e: Floats, interference_e: Floats) -> Array:
        """[row, height, width], from [bin, baseline, channel]."""
        light, pickup = (
            values.reshape(self._rows, -1)[:, self._index] * self._share for values in (mean_e, interference_e)
        )
        return self._ccd.read(light + self._hot_e, pickup)


def _spectra(image: Image, spectra: int, channels: int, origin: str) -> tuple[Integers, Floats]:
    """Each pixel's sample and its relative light."""
    each, pitch = (image.width - 2) // channels, image.height / spectra
    if each < 1 or pitch < 3:
        raise InputError(f"{origin}: simulator.image must be at least {channels + 2} wide and {3 * spectra} high")
    y, x = np.mgrid[: image.height, : image.width]
    spectrum, channel = ((y + 0.5) // pitch).astype(int), (x - (image.width - each * channels) // 2) // each
    profile = np.exp(-0.5 * ((y + 0.5 - (spectrum + 0.5) * pitch) / image.blur_pixels) ** 2)
    return np.where((channel >= 0) & (channel < channels), spectrum * channels + channel, -1), profile
