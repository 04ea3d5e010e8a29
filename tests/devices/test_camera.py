"""Cameras: the vendors' own stand-ins, and one that is unplugged."""

import sys
import threading
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest

from sim_camera.scene import scene_of
from sim_camera.testbed import Testbed
from support import PATIENCE_S, ForkingStage, cli, eventually
from tracker.client import Telemetry
from tracker.config.settings import from_dict, load
from tracker.devices import cameras, kinds
from tracker.devices.camera import Acquirer, acquire
from tracker.devices.cameras import CameraKeys, Image, basler
from tracker.devices.counting import ImageCounter
from tracker.errors import InputError
from tracker.service.listen import Listener

EMULATOR = {"kind": "basler", "transport": "emulator"}
FAST = {"PixelFormat": "Mono16", "AcquisitionFrameRateEnable": False}


def opened(values):
    keys, device = kinds.checked(cameras, values, from_dict({}), "camera")
    return device(keys)


@pytest.mark.parametrize("streams", [(), ("frames",)], ids=["ZeroMQ", "shm"])
def test_the_emulated_cameras_fringes_give_the_right_opd(tmp_path, streams):
    pytest.importorskip("pypylon")
    np.save(tmp_path / "map.npy", np.tile(np.arange(16) // 2, (4, 1)))
    playing = {"TestImageSelector": "Off", "ImageFileMode": "On", "ImageFilename": str(tmp_path / "images")}
    config = {
        "instrument": {"channels": 8},
        "detector": {"pixel_map": str(tmp_path / "map.npy"), "bias_adu": 100},
        "modulation": {"stroke_hz": 100},
        "control": {"closed": False},
        "average": {"strokes": 20},
        "simulator": {"dtype": "<u2", "flux_e": 5000, "modes": [], "start_nm": 1234.0},
        "camera": EMULATOR | {"region": [0, 0, 16, 4], "exposure_s": 0.001, "properties": FAST | playing},
    }
    with ForkingStage(config, streams=streams) as stage, Telemetry(stage.endpoints["telemetry"]) as telemetry:
        settings, to_picture = load(stage.config), pytest.importorskip("PIL.Image").fromarray
        testbed, _ = Testbed(settings, scene_of(settings)), (tmp_path / "images").mkdir()
        for n, image in enumerate(image for _ in range(20) for image in testbed.expose().counts):
            to_picture(image).save(tmp_path / f"images/{n:04d}.png")
        stage.start("tracker", "run")
        camera = stage.start("tracker", "camera")
        average = eventually(lambda: stage.check(camera) or ((m := telemetry.receive()).get("strokes") == 20 and m))
        camera.terminate()
        assert (camera.wait(PATIENCE_S), average["flags"]) == (0, [])
        assert average["opd_nm"] == pytest.approx(1234.0, abs=4 * average["opd_sigma_nm"])
        assert average["opd_sigma_nm"] < 0.2
        assert "opened again 0 times" in stage.output(camera)


def test_baslers_emulator_is_set_up_spoils_images_and_is_unplugged():
    pytest.importorskip("pypylon")
    device = opened(
        EMULATOR | {"region": [32, 8, 16, 4], "exposure_s": 5e-4, "trigger": "Software", "properties": FAST}
    )
    camera = device._camera
    assert (camera.OffsetX.Value, camera.OffsetY.Value, camera.ExposureTimeAbs.Value) == (32, 8, 500)
    assert device.grab(0.05) is None

    def triggered():
        camera.WaitForFrameTriggerReady(1000 * PATIENCE_S)
        camera.ExecuteSoftwareTrigger()
        return device.grab(PATIENCE_S)

    first = triggered()
    camera.ForceFailedBufferCount.Value = 1
    camera.ForceFailedBuffer.Execute()
    assert (first.pixels.shape, first.pixels.dtype, triggered()) == ((4, 16), "u2", Image(None, first.number + 1))
    camera.FirePnPCallback.Execute()
    eventually(camera.IsCameraDeviceRemoved)
    with pytest.raises(OSError, match="unplugged"):
        device.grab(0.0)
    device.close()


def test_micro_managers_demo_camera_sends_whole_strokes(micromanager):
    keys = {"region": [4, 4, 16, 1], "exposure_s": 0.001, "properties": {"PixelType": "16bit"}}
    keys |= {"trigger": "Z", "trigger_property": "TriggerDevice"}
    device = opened(micromanager | keys)
    core = device._core
    assert (core.getROI(), core.getExposure(), core.getProperty("Cam", "TriggerDevice")) == ([4, 4, 16, 1], 1.0, "Z")
    core.stopSequenceAcquisition()
    with pytest.raises(OSError, match="stopped"):
        list(iter(lambda: device.grab(PATIENCE_S), None))
    device.close()
    del keys["trigger"]
    with ForkingStage({"instrument": {"channels": 16}, "camera": micromanager | keys}) as stage:
        stage.start("tracker", "camera")
        with Listener(load(stage.config)) as listener:
            first, second = listener.next(PATIENCE_S).number, listener.next(PATIENCE_S)
    assert (second.number - first, second.counts.shape, second.full_scale_adu) == (1, (8, 16), 65_535)


def test_a_hardware_configuration_with_no_device_is_named(micromanager, tmp_path):
    (empty := tmp_path / "empty.cfg").touch()
    with pytest.raises(InputError, match=r"finds no device in .*empty\.cfg"):
        opened(micromanager | {"config_file": str(empty)})


def test_a_camera_returns_after_it_is_unplugged_and_only_whole_strokes_are_sent(monkeypatch):
    """Each image holds its true bin. The camera starts at bin 2, spoils some images, and drops one."""
    monkeypatch.setattr(kinds, "_RETRY_S", 0.0)
    stop, sent = threading.Event(), []
    lives = [range(2, 23), OSError("no such device"), range(2, 12)]

    def open_camera():
        if isinstance(life := lives.pop(0), Exception):
            raise life
        images = [Image(None if n in (2, 13) else np.full((1, 3), n % 4), n + 7) for n in life if n != 18]

        def grab(_timeout_s):
            if not images and not lives:
                return stop.set()
            return images.pop(0)

        return SimpleNamespace(modulus=None, grab=grab, close=lambda: None)

    settings = from_dict({"instrument": {"channels": 3}, "modulation": {"bins": 4}})
    outlet = SimpleNamespace(send=lambda stroke, counts, _t_ns: sent.append((stroke, counts[:, 0].tolist())))
    acquirer = Acquirer(settings, CameraKeys(kind="", first_bin=2), outlet, stop)
    kinds.keep_open("the camera", open_camera, acquirer.use, stop, lambda: acquirer.opened > 0)
    numbers, bins = zip(*sent, strict=True)
    assert bins == ([0, 1, 2, 3],) * 4
    assert numbers == (1, 2, numbers[2], numbers[2] + 1) and numbers[2] > 6 and numbers[2] % 2


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("", 'camera.kind must be "basler" or "micromanager"'),
        ('kind = "basler"\ntransport = "emulator"\nexposure = 1', "Did you mean exposure_s?"),
        ('kind = "basler"\ntransport = "emulator"\nserial = "42"', "the camera: No device is available"),
        ('kind = "basler"\ntransport = "emulator"\nproperties = {Gian = 1}', "Gian cannot be set to 1"),
        ('kind = "basler"\ntransport = "emulator"\nregion = [0, 0, 16, 4]', "has images of [4, 16]"),
        ('kind = "micromanager"\nconfig_file = "a.cfg"\nadapters_folder = "."', 'a.cfg": File open failed'),
    ],
    ids=range(6),
)
def test_a_mistake_is_named(tmp_path, keys, message):
    pytest.importorskip("pypylon"), pytest.importorskip("pymmcore")
    (tmp_path / "a.toml").write_text(f"[endpoints]\nframes = 'ipc://frames'\n[camera]\n{keys}")
    assert message in cli("camera", "-c", tmp_path / "a.toml", status=2).stderr


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pypylon.pylon", None)
    with pytest.raises(InputError, match=r"extra `basler`: run .* pip install pypylon"):
        opened(EMULATOR)


def basler_that_was_set(monkeypatch, **values):
    """The emulator forgets its settings with its device, so they are made on the very device that is then opened."""
    pylon = pytest.importorskip("pypylon.pylon")
    real = pylon.InstantCamera

    def camera_of(device):
        camera = real(device)
        camera.Open()
        for name, value in values.items():
            getattr(camera, name).Value = value
        camera.Close()
        return camera

    monkeypatch.setattr(pylon, "InstantCamera", camera_of)


def trigger_of(camera, name):
    camera.TriggerSelector.Value = name
    return camera.TriggerMode.Value, camera.TriggerSource.Value, camera.TriggerActivation.Value


def test_a_basler_keeps_its_own_trigger(monkeypatch):
    basler_that_was_set(monkeypatch, TriggerMode="On", TriggerSource="Line2", AcquisitionMode="SingleFrame")
    with closing(opened(EMULATOR)) as device:
        assert trigger_of(device._camera, "FrameStart") == ("On", "Line2", "RisingEdge")
        assert (device.grab(0.2), device._camera.AcquisitionMode.Value) == (None, "Continuous")
    with closing(opened(EMULATOR | {"trigger": "Off"})) as device:
        assert device.grab(PATIENCE_S).pixels is not None


def test_a_bursts_trigger_gets_the_properties_and_the_other_trigger_is_off(monkeypatch, caplog):
    basler_that_was_set(monkeypatch, TriggerMode="On", TriggerSource="Line2")
    keys = {"trigger": "Line1", "trigger_starts": "FrameBurstStart", "properties": {"TriggerActivation": "FallingEdge"}}
    with closing(opened(EMULATOR | keys)) as device:
        assert trigger_of(device._camera, "FrameBurstStart") == ("On", "Line1", "FallingEdge")
        assert trigger_of(device._camera, "FrameStart") == ("Off", "Line2", "RisingEdge")
    assert "no AcquisitionBurstFrameCount" in caplog.text


@pytest.mark.parametrize(("keys", "length"), [({}, 6), ({"images_per_stroke": 12}, 12)])
def test_a_burst_is_one_stroke_long(monkeypatch, tmp_path, keys, length):
    """The emulator has no length of burst, so another of its whole numbers stands in."""
    pytest.importorskip("pypylon")
    monkeypatch.setitem(basler._BURST_LENGTHS, "FrameBurstStart", "ForceFailedBufferCount")
    stop, lengths = threading.Event(), []
    monkeypatch.setattr(
        Acquirer, "use", lambda _, it: (lengths.append(it._camera.ForceFailedBufferCount.Value), stop.set())
    )
    camera = EMULATOR | {"trigger": "Line1", "trigger_starts": "FrameBurstStart"} | keys
    config = {"camera": camera, "modulation": {"bins": 6}, "endpoints": {"frames": f"shm://{tmp_path}/frames"}}
    acquire(from_dict(config), None, stop)
    assert lengths == [length]


def tagged(monkeypatch, micromanager, tags, **keys):
    """The demo camera's images, as if its adapter added these tags to each in turn."""
    pymmcore = pytest.importorskip("pymmcore")
    coming = iter(tags)

    class Core(pymmcore.CMMCore):
        def popNextImageMD(self, metadata):
            pixels = super().popNextImageMD(metadata)
            for name, value in next(coming).items():
                tag = pymmcore.MetadataSingleTag(name, "_", True)
                tag.SetValue(value)
                metadata.SetTag(tag)
            return pixels

    monkeypatch.setattr(pymmcore, "CMMCore", Core)
    counter = ImageCounter(4, 0, None)
    with closing(opened(micromanager | {"region": [0, 0, 16, 1], "exposure_s": 0.001} | keys)) as device:
        return [counter.place(*device.grab(PATIENCE_S)[1:]) for _ in tags]


KEPT = [n for n in range(30) if n not in (12, 20, 21, 22)]


@pytest.mark.parametrize(
    ("tag", "text", "keys", "places"),
    [
        ("PVCAM-FrameNr", lambda n: str(n + 1), {}, KEPT),
        ("PVCAM-FrameNr", lambda n: "1", {}, range(26)),
        ("FrameCounter", str, {"number_tag": "FrameCounter"}, KEPT),
        ("Andor-ElapsedTime-ms(HW)", lambda n: f"{n / 3:.2f}", {}, KEPT),
        ("Andor-ElapsedTime-ms(HW)", lambda n: f"{np.float32(3e6 + n / 3):.2f}", {}, range(26)),
    ],
    ids=["number", "always 1", "named", "time", "a time too coarse to count by"],
)
def test_an_adapters_own_tag_shows_the_frames_that_the_camera_dropped(
    monkeypatch, micromanager, tag, text, keys, places
):
    assert tagged(monkeypatch, micromanager, [{tag: text(n)} for n in KEPT], **keys) == list(places)


def test_a_tag_that_the_images_lack_is_named(monkeypatch, micromanager):
    with pytest.raises(InputError, match=r"no tag Frame\. They have .*ImageNumber"):
        tagged(monkeypatch, micromanager, [{}], number_tag="Frame")
