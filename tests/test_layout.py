import re
from pathlib import Path

ROOT = Path(__file__).parent.parent


def test_imports_point_down_the_documented_list():
    layers = re.findall(
        r"^\| `(\w+)` \|", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE
    )
    present = {path.stem for path in (ROOT / "online_eb").glob("[a-z]*") if path.stem != "py"}
    assert set(layers) == present - {"comparison", "monitor"}
    for rank, layer in enumerate(layers):
        home = ROOT / layer if layer == "batch" else ROOT / "online_eb" / layer
        for path in home.rglob("*.py") if home.is_dir() else [home.with_suffix(".py")]:
            if re.match(r'"""Moved\. ', path.read_text()):
                continue
            imported = re.findall(
                r"^ *from online_eb(?:\.| import )(\w+)", path.read_text(), re.MULTILINE
            )
            assert set(imported) <= {*layers[rank:], "__version__"}, path
