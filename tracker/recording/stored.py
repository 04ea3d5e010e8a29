"""Strokes from any stored file."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from tracker import limits
from tracker.config.settings import Settings
from tracker.errors import InputError
from tracker.files.cubes import Cube
from tracker.protocol.frames import full_scale
from tracker.protocol.strokes import Stroke, Strokes
from tracker.recording.reader import Recording, is_recording
from tracker.recording.replay import located_strokes


class StoredStrokes:
    """A cube or a recording. With no settings given, a recording brings its own."""

    def __init__(self, path: Path, settings: Settings | None) -> None:
        self.path, self._given = path, settings
        self._source = Recording(path) if is_recording(path) else Cube(path)
        self.settings = settings or (self._source.settings if isinstance(self._source, Recording) else Settings())
        self.on_progress: Callable[[float], None] = lambda _fraction: None
        self._left_out = 0
        self.doubts = list[tuple[int, str]]()  # the daemon's at the newest stroke, each a line and a flag

    def __iter__(self) -> Iterator[Stroke]:
        """`settings` is kept to those in force for each stroke."""
        if isinstance(self._source, Recording):
            for stroke, recorded, doubts in located_strokes(self._source):
                self.settings, self.doubts = self._given or recorded, doubts
                if stroke.number % 512 == 0:
                    self.on_progress(self._source.fraction_read)
                self._check_shape(stroke.counts.shape)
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
        self._check_shape(self._source.shape[1:])
        done = 0
        for numbers, counts, positions in self._source.pieces():
            lowest, highest = (
                extreme(counts.reshape(len(counts), -1), axis=1).astype(float) for extreme in (np.min, np.max)
            )
            sound = (lowest >= limits.LOWEST_ADU) & (highest <= limits.HIGHEST_ADU)
            self._left_out += int(np.count_nonzero(~sound))
            yield Strokes(
                numbers[sound], counts if sound.all() else counts[sound], positions[sound], full_scale(counts.dtype)
            )
            done += len(counts)
            self.on_progress(done / self._source.shape[0])
        if self._left_out == self._source.shape[0]:
            raise InputError(self.notes()[0])

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if shape != (config := self.settings.config).shape:
            raise InputError(
                f"{self.path} has {config.describe_shape(shape)}, and {self.settings.origin} has "
                f"{config.describe_shape()}: set modulation.bins, instrument.channels and any [array] in --config"
            )

    def notes(self) -> list[str]:
        """What the user should be told once it has been read."""
        if isinstance(self._source, Recording):
            return self._source.notes()
        return [
            f"{self.path}: left out {self._left_out} strokes with counts that are not finite, or outside "
            f"{limits.LOWEST_ADU:g} to {limits.HIGHEST_ADU:g}"
        ] * bool(self._left_out)
