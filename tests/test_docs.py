import re
import tomllib

import pytest

from reference import DOCS, regenerated
from tracker import client, data
from tracker.config.schema import Config
from tracker.config.settings import from_dict
from tracker.devices import cameras, stages
from tracker.devices.drive import controllers
from tracker.devices.kinds import checked
from tracker.protocol.counters import REJECTIONS
from tracker.service.requests import COMMANDS
from tracker.service.status import Status

PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_references_match_the_code_and_links_lead_somewhere(page):
    text = page.read_text()
    assert regenerated(text) == text, "run `make docs`"
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", text):
        linked = page.parent / (target or page.name)
        assert linked.exists(), target
        headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in headings], anchor


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(), re.S)


def test_the_examples_of_devices_and_streams_are_valid(tmp_path, monkeypatch):
    camera, text, epics, streams = map(tomllib.loads, examples("devices.md", "toml") + examples("streams.md", "toml"))
    assert checked(cameras, camera["camera"], from_dict(camera), "camera")[0].trigger == "Line1"
    assert len(controllers(from_dict(epics | {"array": {"telescopes": list("ABC")}}), None)[0].axes) == 3
    assert controllers(from_dict(text), None)[0].axes[0].path_nm(51) == 2000
    assert from_dict(streams).config.endpoints.frames == "shm://camera"
    (tmp_path / "acme.py").write_text(*examples("devices.md", "python"))
    monkeypatch.setattr(stages, "__path__", [*stages.__path__, str(tmp_path)])
    keys = {"kind": "acme", "serial": "7", "unit_nm": 1, "range": [0, 1]}
    assert checked(stages, keys, from_dict({}), "drive")[0].serial == "7"


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("protocol.md", [*COMMANDS, *REJECTIONS, *Status(Config()).summary()]),
        ("data.md", [*data.__all__, *(n for n in vars(data.Recordings) if n[0] != "_")]),
        ("hardware.md", [*client.__all__, *(n for n in vars(client.Commands) if n[0] != "_")]),
    ],
)
def test_every_public_name_is_documented(page, names):
    text = (DOCS / page).read_text()
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []
