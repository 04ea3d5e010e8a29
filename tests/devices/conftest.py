from contextlib import ExitStack, closing

import pytest

from sim_camera.devices.ioc import Ioc, loopback_environment


@pytest.fixture
def start_ioc(monkeypatch):
    """start_ioc(position) starts a real IOC, which any drive that is started later will find."""
    pytest.importorskip("caproto")
    pytest.importorskip("epicscorelibs")
    environment = loopback_environment()
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    with ExitStack() as stack:
        yield lambda *settings, **more: stack.enter_context(closing(Ioc(environment, *settings, **more)))
