"""What each baseline sees of a resolved star."""

from sim_camera.flaws import Flaws
from sim_camera.light import Light
from sim_camera.scene import Scene
from tracker.config.settings import Settings


def light_of_each_baseline(settings: Settings, scene: Scene, plain: Light | None = None) -> list[Light]:
    if plain is None or scene.flaws != Flaws():
        plain = Light(settings, scene.flaws)
    return [plain] * len(settings.config.pairs)
