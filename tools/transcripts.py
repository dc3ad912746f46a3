"""Run the commands and the Python that a page shows, to check or to renew their printed results.

`python tools/transcripts.py` renews the results and the pictures of all such pages.
"""

import contextlib
import doctest
import io
import math
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs" / "tutorials").glob("*.md"))]

_BLOCK = re.compile(r"^```(console|pycon)\n(.*?)^```", re.MULTILINE | re.DOTALL)
_COMMAND = re.compile(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", re.MULTILINE)
_MARK = "\x1e"
_NUMBER = re.compile(r"(\d+(?:\.\d+)?(?:e[+-]?\d+)?)")
# A log's clock, and a sampler's figures, which differ from one kind of processor to another.
_UNSTEADY = re.compile(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d|Hellinger distance .*")
_ON_WAITING = re.compile(r"[^\n\x1e]*(This is a first run|Waiting for the checks).*\n")


class Step(NamedTuple):
    """What a page tells its reader to type, what it says is printed, and what is."""

    typed: str
    shown: str
    printed: str

    @property
    def agrees(self) -> bool:
        """Numbers must agree to four digits. A page may have `...` for a number that varies."""
        shown, printed = (_UNSTEADY.sub("", text).split() for text in (self.shown, self.printed))
        return len(shown) == len(printed) and all(map(_is_same_word, shown, printed))


def _is_same_word(shown: str, printed: str) -> bool:
    if shown == "...":
        return True
    ours, theirs = _NUMBER.split(shown), _NUMBER.split(printed)
    pairs = zip(map(float, ours[1::2]), map(float, theirs[1::2]), strict=False)
    are_close = all(math.isclose(*pair, rel_tol=1e-4, abs_tol=1e-9) for pair in pairs)
    return ours[::2] == theirs[::2] and are_close


def run(page: Path, folder: Path) -> Iterator[tuple[str, list[Step]]]:
    """Each block and its steps. They run in a folder that looks like a clone's root."""
    shutil.copytree(ROOT / "online_eb" / "data", folder / "online_eb" / "data")
    names: dict[str, Any] = {}
    variables: list[str] = []
    with contextlib.chdir(folder):
        for kind, block in _BLOCK.findall(page.read_text(encoding="utf-8")):
            if kind == "console":
                yield block, _in_a_shell(block, variables)
            else:
                yield block, _in_python(block, names)


def _in_a_shell(block: str, variables: list[str]) -> list[Step]:
    """Each block has a shell of its own, which is given the folder and variables of the last."""
    commands = _COMMAND.findall(block)
    script = "".join([*variables, *(f"{command}\nprintf '{_MARK}'\n" for command, _ in commands)])
    variables += [f"{command}\n" for command, _ in commands if re.match(r"\w+=", command)]
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    with tempfile.TemporaryFile("w+", encoding="utf-8") as output:
        line = ["bash", "-c", script + "pwd"]
        options = {"env": os.environ | {"PATH": path}, "timeout": 600}
        subprocess.run(line, stdout=output, stderr=output, check=True, **options)
        output.seek(0)
        *outputs, folder = _ON_WAITING.sub("", output.read()).split(_MARK)
    os.chdir(folder.strip())
    pairs = zip(commands, outputs, strict=True)
    return [Step(f"$ {command}\n", shown, printed) for (command, shown), printed in pairs]


def _in_python(block: str, names: dict[str, Any]) -> list[Step]:
    steps = []
    for example in doctest.DocTestParser().get_examples(block):
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(compile(example.source, "<page>", "single"), names)
        typed = ">>> " + "... ".join(example.source.splitlines(keepends=True))
        steps.append(Step(typed, example.want, output.getvalue()))
    return steps


def renew(page: Path) -> None:
    """Replace the results that are wrong, and the pictures that the page's code saves."""
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder:
        for block, steps in run(page, Path(folder)):
            parts = [step.typed + (step.shown if step.agrees else step.printed) for step in steps]
            text = text.replace(block, "".join(parts), 1)
        for picture in Path(folder).rglob("*.png"):
            shutil.copy(picture, page.parent)
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for page in PAGES:
        renew(page)
