"""The manual must be true of the code."""

import doctest
import inspect
import re
from pathlib import Path

import pytest
import reference
import transcripts
from processes import modules

from online_eb import limits

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]
PUBLIC = {name: value for _, name, value in reference.public_objects() if callable(value)}


@pytest.mark.parametrize("page", transcripts.PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_a_page_shows_what_its_code_prints(page, tmp_path):
    steps = [step for _, steps in transcripts.run(page, tmp_path) for step in steps]
    assert any(step.shown for step in steps)
    assert [step for step in steps if not step.agrees] == []
    pictures = re.findall(r"\]\(([\w-]+\.png)\)", page.read_text("utf-8"))
    assert set(pictures) == {path.name for path in tmp_path.rglob("*.png")}


@pytest.mark.parametrize(
    ("shown", "agrees"),
    [
        ("a,1.23451 b", True),
        ("... b", True),
        ("a,1.24 b", False),
        ("c,1.2345 b", False),
        ("", False),
    ],
)
def test_a_wrong_result_on_a_page_is_noticed(shown, agrees):
    assert transcripts.Step("", shown, "a,1.2345 b\n").agrees == agrees


def examples():
    tests = [test for module in modules() for test in doctest.DocTestFinder().find(module)]
    return [test for test in tests if test.examples]


@pytest.mark.usefixtures("scratch")
@pytest.mark.parametrize("example", examples(), ids=lambda test: test.name)
def test_a_docstrings_example_prints_what_it_shows(example):
    if any(example.name.endswith(f".{name}") for name in PUBLIC):
        example.globs = {}  # a reader has only what the example imports
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_says_what_it_takes_and_gives(name):
    value = PUBLIC[name]
    sections = reference.sections_of(value)
    described = re.findall(r"^\S.*", sections.get("Parameters", ""), re.MULTILINE)
    assert sections[""]
    assert {p.name for p in reference.parameters_of(value)} == set(
        ", ".join(described).replace(",", " ").split()
    )
    if inspect.isroutine(value):
        assert ("Returns" in sections) == (inspect.signature(value).return_annotation != "None")
    is_exception = inspect.isclass(value) and issubclass(value, Exception)
    assert "Examples" in sections or "." in name or is_exception


def test_the_generated_pages_are_up_to_date():
    for path, text in reference.pages().items():
        assert path.read_text("utf-8") == text, "run make docs"


def test_every_limit_is_listed():
    page = (ROOT / "docs/limits.md").read_text("utf-8")
    assert not [name for name in vars(limits) if name.isupper() and name not in page]


def test_every_page_is_in_the_sites_menu():
    menu = re.findall(r"[\w/-]+\.md", (ROOT / "zensical.toml").read_text("utf-8"))
    assert {ROOT / "docs" / name for name in menu} == set(PAGES[1:])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
