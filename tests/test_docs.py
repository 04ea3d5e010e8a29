import re

import pytest

from reference import DOCS, regenerated
from tracker import client, data
from tracker.config.schema import Config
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
