import re
import tomllib

import pytest

from pictures import PICTURES
from reference import DOCS, PAGES, regenerated
from terms import FORMS, headings, linked, prose, slug
from tracker import __version__, client, data
from tracker.config.schema import Config
from tracker.config.settings import from_dict
from tracker.devices import cameras, stages
from tracker.devices.drive import controllers
from tracker.devices.kinds import checked
from tracker.protocol.counters import REJECTIONS
from tracker.service.requests import COMMANDS
from tracker.service.status import Status

# What a physicist who uses a computer knows without being told, and names of products.
EVERYDAY = """
    API ASCII CCD CPU CR CSV EMCCD EPICS FITS GB GPU HDF HTTP IP JSON KVM LED LF LZW MB PNG SHA SIF SPE TCP TIFF TOML
    UTC UTF AB AC BC CD AMD EPYC ECSV GRAVITY HDU ICRS ISO JPL MIT GPL PMOIRED RAM VLTI README ABCD
    SIGBUS SIGHUP SIGINT SIGTERM CONEX CC FTDI JMMC PVCAM SMC
""".split()  # noqa: SIM905


def name_of(page):
    return str(page.relative_to(DOCS.parent))


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_its_tables_match_the_code_its_terms_are_linked_and_its_links_lead_somewhere(page):
    text = page.read_text()
    assert regenerated(page) == text, "run `make docs`"
    for link in re.findall(r"\]\(([^):]*)\)", text) + re.findall(r"^\[.*]: (.*)", text, re.M):
        target, _, anchor = link.partition("#")
        other = page.parent / (target or page.name)
        assert other.exists(), link
        assert not anchor or anchor in map(slug, re.findall(r"^#+ (.*)", other.read_text(), re.M)), link


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_every_abbreviation_is_in_the_glossary_or_known_to_all(page):
    used = set(re.findall(r"(?<![\w$])[A-Z]{2,}(?=s?\b)", prose(page.read_text())))
    assert sorted(used - {*headings(), *FORMS["ZeroMQ"][1].split("|"), *EVERYDAY}) == []


def test_only_a_terms_first_use_in_prose_is_linked_and_a_definition_is_left_alone():
    text = "# A stroke\n\n`stroke` and a **bin**. Strokes have bins, and a stroke has a central\nfringe.\n"
    body, _, targets = linked(text, DOCS / "index.md").partition("\n<!--")
    assert body == text.replace("Strokes", "[Strokes][]").replace("central\nfringe", "[central\nfringe][]")
    assert "[Strokes]: reference/glossary.md#stroke" in targets
    assert set(FORMS) <= set(headings())


def test_each_page_is_in_the_contents_and_each_picture_on_a_page():
    listed = re.findall(r"\]\(([\w/-]+\.md)\)", (DOCS / "index.md").read_text())
    assert {DOCS / name for name in [*listed, "index.md"]} == set(DOCS.rglob("*.md"))
    shown = {name for page in PAGES for name in re.findall(r"pictures/([\w.-]+)\)", page.read_text())}
    assert set(PICTURES) <= shown == {path.name for path in (DOCS / "pictures").iterdir()}


def test_the_picture_of_flags_shows_every_wrong_window_flagged():
    sound, flagged = (line.get_ydata() for line in PICTURES["flags.png"]().axes[0].lines)
    assert max(abs(sound)) < 5 and max(flagged) == pytest.approx(316, abs=5)


def test_the_changelog_begins_with_this_version():
    project = tomllib.loads((DOCS.parent / "pyproject.toml").read_text())["project"]
    assert re.findall(r"^## (.*)", (DOCS.parent / "CHANGELOG.md").read_text(), re.M)[0] == project["version"]
    assert __version__ == project["version"]


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(), re.S)


def test_the_examples_of_devices_and_streams_are_valid(tmp_path, monkeypatch):
    written = examples("how-to/devices.md", "toml") + examples("how-to/shared-memory.md", "toml")
    camera, text, epics, streams = map(tomllib.loads, written)
    assert checked(cameras, camera["camera"], from_dict(camera), "camera")[0].trigger == "Line1"
    assert len(controllers(from_dict(epics | {"array": {"telescopes": list("ABC")}}), None)[0].axes) == 3
    assert controllers(from_dict(text), None)[0].axes[0].path_nm(51) == 2000
    assert from_dict(streams).config.endpoints.frames == "shm://camera"
    (tmp_path / "acme.py").write_text(*examples("how-to/develop.md", "python"))
    monkeypatch.setattr(stages, "__path__", [*stages.__path__, str(tmp_path)])
    keys = {"kind": "acme", "serial": "7", "unit_nm": 1, "range": [0, 1]}
    assert checked(stages, keys, from_dict({}), "drive")[0].serial == "7"


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("reference/protocol.md", [*COMMANDS, *REJECTIONS, *Status(Config()).summary()]),
        ("reference/python.md", [*data.__all__, *(n for n in vars(data.Recordings) if n[0] != "_")]),
        ("reference/python.md", [*client.__all__, *(n for n in vars(client.Commands) if n[0] != "_")]),
    ],
)
def test_every_public_name_is_documented(page, names):
    text = (DOCS / page).read_text()
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []
