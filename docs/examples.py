"""Run the manual's examples. ``make examples`` saves what they print and draw, and the tests compare.

A ``python`` block is run, and so is each ``jaxrel`` line of an ``sh`` block. A block with a file's name in its fence is
saved under that name. An ``output`` block holds what the block before it prints, and a picture is what it draws.
"""

import contextlib
import io
import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

from jaxrel._cli.main import main

ROOT = Path(__file__).parent.parent
PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in page.read_text()]
PIECE = re.compile(
    r"^```(?P<language>\w+) ?(?P<name>\S*)\n(?P<text>.*?)^```|^!\[[^]]*\]\((?P<picture>.*?)\)", re.S | re.M
)
NUMBER = re.compile(r"-?\d+\.(\d+)(?:e([-+]\d+))?|\de-\d+")


def run(page, pictures):
    """The page's text with fresh outputs. Its pictures are saved in the folder ``pictures``."""
    scope, printed = {"__name__": "__main__"}, ""

    def follow(piece):
        nonlocal printed
        if piece["picture"]:
            name = Path(piece["picture"]).name
            if Path(name).exists():
                shutil.copy(name, pictures / name)
            else:
                plt.figure(plt.get_fignums()[-1]).savefig(pictures / name, dpi=90, bbox_inches="tight")
            plt.close("all")
        elif piece["language"] == "output":
            return "```output\n" + "".join(f"{line.rstrip()}\n" for line in printed.strip("\n").splitlines()) + "```"
        elif piece["name"]:
            Path(piece["name"]).write_text(piece["text"])
        else:
            with contextlib.redirect_stdout(io.StringIO()) as stream:
                if piece["language"] == "python":
                    exec(piece["text"], scope)
                for line in re.findall(r"^jaxrel (?!doctor)(.*)", piece["text"], re.M):
                    assert main(shlex.split(line)) == 0, line
            printed = stream.getvalue()
        return piece[0]

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = PIECE.sub(follow, page.read_text())
    plt.close("all")
    return text


def agree(shown, printed):
    """Whether two words are the same, but for rounding in a last digit, which differs between processors."""
    if NUMBER.sub("#", shown) != NUMBER.sub("#", printed):
        return False
    for old, new in zip(NUMBER.finditer(shown), NUMBER.finditer(printed), strict=True):
        last_digit = 10.0 ** (int(old[2] or 0) - len(old[1])) if old[1] else 0.0
        if abs(float(old[0]) - float(new[0])) > 1.01 * last_digit:
            return False
    return True


if __name__ == "__main__":
    for page in map(Path.resolve, map(Path, sys.argv[1:])) if sys.argv[1:] else PAGES:
        before = page.read_text()
        page.write_text(run(page, ROOT / "docs" / "pictures"))
        print(page.name, "is as it was" if page.read_text() == before else "has changed", flush=True)
