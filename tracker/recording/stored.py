"""Strokes from any stored file."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from tracker import limits
from tracker.config.settings import Settings
from tracker.errors import InputError
from tracker.files.cubes import Cube, split_choice
from tracker.optics.pixels import load_pixel_map
from tracker.protocol.images import UNUSABLE_ADU, ImageSummer
from tracker.protocol.staging import full_scale
from tracker.protocol.strokes import Stroke, Strokes
from tracker.recording.reader import Recording, is_recording
from tracker.recording.replay import located_strokes


def _with_star_of(recorded: Settings, given: Settings) -> Settings:
    """Other settings may describe the instrument better, but the recording knows where it pointed."""
    target = recorded.config.target if recorded.config.target.name else given.config.target
    return replace(given, config=given.config.model_copy(update={"target": target}), pointing=recorded.pointing)


class StoredStrokes:
    """A cube or a recording. With no settings given, a recording brings its own."""

    def __init__(self, path: Path, settings: Settings | None, raw: bool = False) -> None:
        """Images are summed by the pixel map, unless they are wanted `raw`."""
        self.path, self._given, self._raw = split_choice(path)[0], settings, raw
        self._source = Recording(path) if is_recording(self.path) else Cube(path)
        self.settings = settings or (self._source.settings if isinstance(self._source, Recording) else Settings())
        self.on_progress: Callable[[float], None] = lambda _fraction: None
        self._left_out = 0
        self.doubts = list[tuple[int, str]]()  # the daemon's at the newest stroke, each a line and a flag
        self.line_errors_nm = np.zeros(0)  # [line], at the newest stroke

    def __iter__(self) -> Iterator[Stroke]:
        """`settings` is kept to those in force for each stroke."""
        if isinstance(self._source, Recording):
            before: Settings | None = None
            for stroke, recorded, doubts, _, _, errors_nm in located_strokes(self._source, raw=True):
                self.doubts, self.line_errors_nm = doubts, errors_nm
                if recorded is not before:
                    before, self.settings = recorded, _with_star_of(recorded, self._given) if self._given else recorded
                    shape, summer = self._layout()
                if stroke.number % 512 == 0:
                    self.on_progress(self._source.fraction_read)
                if stroke.counts.shape != shape:
                    raise self._misfit(stroke.counts.shape, shape)
                if summer:
                    counts = summer.sum(stroke.counts, stroke.full_scale_adu)
                    stroke = stroke._replace(counts=counts, full_scale_adu=UNUSABLE_ADU)
                yield stroke
            return
        for piece in self.pieces():
            for row in range(len(piece.numbers)):
                yield piece.at(row)

    @property
    def is_cube(self) -> bool:
        return isinstance(self._source, Cube)

    def pieces(self) -> Iterator[Strokes]:
        """A cube's strokes, many at a time, with counts of the stored type."""
        assert isinstance(self._source, Cube)
        (shape, summer), done = self._layout(), 0
        if not (total := self._source.fit(shape)):
            raise self._misfit(self._source.shape[1:] or self._source.shape, shape)
        for numbers, counts, positions in self._source.pieces():
            scale = full_scale(counts.dtype)
            if summer:
                counts, scale = np.array([summer.sum(images, scale).copy() for images in counts]), UNUSABLE_ADU
            lowest, highest = (
                extreme(counts.reshape(len(counts), -1), axis=1).astype(float) for extreme in (np.min, np.max)
            )
            sound = (lowest >= limits.LOWEST_ADU) & (highest <= limits.HIGHEST_ADU)
            sound |= counts.shape[1:] != self.settings.config.shape  # an image's bad pixels are left out one by one
            self._left_out += int(np.count_nonzero(~sound))
            yield Strokes(numbers[sound], counts if sound.all() else counts[sound], positions[sound], scale)
            done += len(counts)
            self.on_progress(done / total)
        if self._left_out == total:
            raise InputError(self.notes()[-1])

    def _layout(self) -> tuple[tuple[int, ...], ImageSummer | None]:
        """The shape that a stored stroke must have, and what sums it."""
        pixels, shape = load_pixel_map(self.settings), self.settings.config.shape
        return pixels.shape if pixels else shape, ImageSummer(pixels, shape) if pixels and not self._raw else None

    def _misfit(self, found: tuple[int, ...], wanted: tuple[int, ...]) -> InputError:
        config, origin = self.settings.config, self.settings.origin
        if config.detector.pixel_map:
            return InputError(
                f"{self.path} has shape {list(found)}, and the pixel map of {origin} needs {list(wanted)}"
            )
        return InputError(
            f"{self.path} has {config.describe_shape(found)}, and {origin} has {config.describe_shape()}. Stored "
            "counts are [stroke, bin, channel] or [exposure, channel]. Set modulation.bins, instrument.channels "
            "and any [array] or detector.pixel_map in --config"
        )

    def notes(self) -> list[str]:
        """What the user should be told once it has been read."""
        if isinstance(self._source, Recording):
            return self._source.notes()
        return self._source.notes + [
            f"{self.path}: left out {self._left_out} strokes with counts that are not finite, or outside "
            f"{limits.LOWEST_ADU:g} to {limits.HIGHEST_ADU:g}"
        ] * bool(self._left_out)
