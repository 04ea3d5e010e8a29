"""Links the first use of each of the glossary's terms on a page, unless the page defines it in bold or italics."""

import os
import re
from pathlib import Path

GLOSSARY = Path(__file__).parents[2] / "docs/reference/glossary.md"
# In place of the heading and its plural, where a term has other forms, or its word has other senses.
FORMS = {
    "Average": [r"averages|(?:(?<=\ban )|(?<=\beach )|(?<=\blast ))average"],
    "Beam": [r"beams?(?! splitter)"],
    "Dark": [r"(?:(?<=\ba )|(?<=\bone )|(?<=\bnew ))dark(?! fringe)|darks"],
    "Daemon": [r"daemons?", r"helper"],
    "Delay": [r"delay(?! (?:it|a|the)\b)"],
    "Delay line": [r"delay lines?|line's|(?<=\bthe )line(?! `)"],
    "Dither": [r"dither(?:s|ed)?"],
    "Envelope": [r"envelopes?", r"packets?(?! flow)(?<!dropped packets)"],
    "Extra": [r"extras?(?! path)"],
    "Feed-forward": [r"feed-forward|fed forward"],
    "Flag": [r"flag(?:s|ged)?|unflagged"],
    "Flux": [r"flux(?:es)?"],
    "Fringe": [r"fringes?(?! tracker)"],
    "Guide": [r"(?:(?<=\ba )|(?<=\bthe )|(?<=\bthat ))guide"],
    "K band": [r"[KH] bands?"],
    "Kalman filter": [r"Kalman (?:filters?|limit)"],
    "Likelihood": [r"(?:log-)?likelihoods?", r"nats?"],
    "Lock": [r"lock(?:s|ed)?"],
    "Metrology": ["metrology", r"(?:(?<=\ba )|(?<=\bthe )|(?<=\beach ))readings?"],
    "Prometheus": ["Prometheus", "Grafana"],
    "Resolved": [r"resolve[ds]", r"null"],
    "Sigma": [r"sigmas?|σ"],
    "Visibility": [r"visibilit(?:y|ies)", "V²"],
    "ZeroMQ": ["ZeroMQ", "PUB|SUB|REQ|REP", "msgpack"],
}
_HEAD = "\n<!-- terms: `make docs` writes these -->\n\n"
_NOT_PROSE = re.compile(
    r"^ *```.*?```|<!--.*?-->|`[^`]*`|<http[^>]*>|!?\[[^]]*]\([^)]*\)|(?-s:^#.*|(?<=\n\n)(?: {4}\S.*\n)+)", re.S | re.M
)


def slug(heading):
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


def headings():
    return re.findall(r"^## (.*)", GLOSSARY.read_text(), re.M)


def prose(text):
    """With code, headings and links blanked out, and all else in its place."""
    return _NOT_PROSE.sub(lambda found: "\0" * len(found[0]), text)


def linked(text, page):
    if page == GLOSSARY:
        return text
    text = re.sub(r"\[([^]]*)]\[]", r"\1", text.partition(_HEAD)[0])
    left, links = prose(text).replace("\n", " "), []
    for heading in sorted(headings(), key=len, reverse=True):  # so that "central fringe" comes before "fringe"
        for form in FORMS.get(heading, [f"{heading}s?"]):
            spaced = re.sub(r"(?<=\w) (?=\w)", r"\\s", form)
            pattern = re.compile(rf"(?<![\w.-])(?:{spaced})(?![\w-]|\.\w)", 0 if form[:3].isupper() else re.I)
            first = pattern.search(left)
            if first and not text[first.start() - 1] == text[first.end()] == "*":
                links.append((*first.span(), heading))
            left = pattern.sub(lambda found: "\0" * len(found[0]), left)
    path, targets = os.path.relpath(GLOSSARY, page.parent), []
    for start, end, heading in sorted(links, reverse=True):
        targets.append(f"[{' '.join(text[start:end].split())}]: {path}#{slug(heading)}\n")
        text = f"{text[:start]}[{text[start:end]}][]{text[end:]}"
    return text + _HEAD * bool(links) + "".join(sorted(targets, key=str.lower))
