"""The manual's links lead somewhere, and its settings are ones that pacspress takes."""

import re

import pytest

from service.config import loading
from tests.support.peers.installed import ROOT

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/**/*.md"))]
CODE = re.compile(r"```(\w*)\n(.*?)```", re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", CODE.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    prose = re.sub(r"`[^`\n]*`", "", CODE.sub("", page.read_text()))
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose):
        name, _, anchor = link.partition("#")
        yield (page.parent / name).resolve() if name else page, anchor


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_each_link_has_its_target(page):
    broken = [
        (target, anchor)
        for target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert broken == []


def test_each_page_and_picture_is_linked_to():
    linked = {target for page in PAGES for target, _ in links(page) if target != page}
    assert {*PAGES[1:], *ROOT.glob("docs/images/*")} - linked == set()


def test_each_example_of_settings_is_valid(tmp_path, monkeypatch):
    examples = [code for page in PAGES for kind, code in CODE.findall(page.read_text()) if kind == "toml"]
    assert examples
    for example in examples:
        with monkeypatch.context() as patch:
            for variable in re.findall(r"PACSPRESS_\w+", example):
                patch.setenv(variable, "a secret")
            (tmp_path / "example.toml").write_text(example)
            loading.load(tmp_path / "example.toml", {}, warn=pytest.fail)
