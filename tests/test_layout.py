import re
from pathlib import Path

import online_eb
from online_eb import batch, datasets, errors, limits, report
from online_eb.cli import arguments

ROOT = Path(__file__).parent.parent


def test_imports_point_down_the_documented_list():
    layers = re.findall(
        r"^\| `(\w+)` \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE
    )
    present = {path.stem for path in (ROOT / "online_eb").glob("[a-z]*") if path.stem != "py"}
    assert set(layers) == present | {"batch"}
    for rank, layer in enumerate(layers):
        home = ROOT / layer if layer == "batch" else ROOT / "online_eb" / layer
        for path in home.rglob("*.py") if home.is_dir() else [home.with_suffix(".py")]:
            imported = re.findall(
                r"^ *from online_eb(?:\.| import )(\w+)", path.read_text(), re.MULTILINE
            )
            assert set(imported) <= {*layers[rank:], "__version__"}, path


def flags():
    root = arguments.parser()
    commands = root._subparsers._group_actions[0].choices.values()
    return re.findall(r"--[a-z-]+", " ".join(part.format_usage() for part in [root, *commands]))


def test_the_docs_name_everything_that_is_public():
    for page, names in {
        "api": [
            n for module in (online_eb, batch, datasets, errors, report) for n in module.__all__
        ],
        "command": flags(),
        "limits": [name for name in vars(limits) if name.isupper()],
    }.items():
        words = re.findall(r"[\w-]+", (ROOT / f"docs/{page}.md").read_text(encoding="utf-8"))
        assert not set(names) - set(words), page


def test_links_in_the_docs_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            assert target.exists(), (page, name)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                slugs = [
                    re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles
                ]
                assert anchor in slugs, (page, anchor)
