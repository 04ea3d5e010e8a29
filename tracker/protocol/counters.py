"""What the loop has counted since it started."""

from dataclasses import dataclass, field

REJECTIONS = ("malformed", "version", "dtype", "shape", "counts", "metrology", "multipart", "oversize", "repeated")


@dataclass(slots=True)
class Counters:
    strokes_answered: int = 0
    strokes_late: int = 0  # averaged, but not answered
    strokes_partial: int = 0
    strokes_lost: int = 0
    camera_restarts: int = 0
    frames_rejected: dict[str, int] = field(default_factory=lambda: dict.fromkeys(REJECTIONS, 0))
    saturated_samples: int = 0
    saturated_pixels: int = 0
    cosmic_ray_samples: int = 0
    metrology_glitches: int = 0
    setpoints_limited: int = 0
    averages_dropped: int = 0
