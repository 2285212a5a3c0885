"""Draw the manual's pictures, each from the commands of the page that shows it.

    python -m scripts.draw_pictures ~ [PICTURE ...]

The first argument is the folder that contains mne_data. It needs Chromium, pdflatex and pdftoppm.
"""

import argparse
import html
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from PIL import Image, ImageOps

from tests.support.manual import ROOT, commands, listed_files, write_files

WIDTH = 1000  # of the browser's window
DOCUMENT = r"""
\documentclass{article}\usepackage{booktabs}\pagestyle{empty}
\begin{document}\input{paper/scores}\end{document}
"""


def screenshot(page: Path, out: Path, height: int) -> None:
    browser = [shutil.which("chromium") or "chromium", "--headless", "--hide-scrollbars"]
    browser += ["--disable-gpu", "--disable-background-networking", "--disable-component-update"]
    if os.geteuid() == 0:  # Chromium does not start as root with its sandbox
        browser.append("--no-sandbox")
    size = [f"--window-size={WIDTH},{height}", "--force-device-scale-factor=1.4"]
    command = [*browser, *size, f"--screenshot={out}", page.as_uri()]
    subprocess.run(command, check=True, capture_output=True)


def top_of_report(folder: Path, out: Path) -> None:
    """Draw the page down to the end of its first figure."""
    page = next(folder.rglob("report.html"))
    text = page.read_text("utf-8")
    top = text[: text.index("</figure>", text.index("<img"))]
    page.write_text(top + "<style>nav { display: none }</style>", "utf-8")
    screenshot(page, out, 2000)


def figure(phrase: str, folder: Path, out: Path) -> None:
    """Draw the page's first figure whose caption has this phrase."""
    text = next(folder.rglob("*.html")).read_text("utf-8")
    images = re.findall(r'<img alt="([^"]*)" src="([^"]*)"', text)
    found = [source for caption, source in images if phrase in html.unescape(caption)]
    if not found:
        sys.exit(f"error: no caption has {phrase!r}. They are: {[one for one, _ in images]}")
    page = folder / "figure.html"
    page.write_text(f'<img style="max-width: 100%" src="{found[0]}">', "utf-8")
    screenshot(page, out, 2000)


def main_table(folder: Path, out: Path) -> None:
    (folder / "table.tex").write_text(DOCUMENT, "utf-8")
    for command in (
        ["pdflatex", "-interaction=nonstopmode", "table.tex"],
        ["pdftoppm", "-png", "-r", "160", "-singlefile", "table.pdf", str(out.with_suffix(""))],
    ):
        subprocess.run(command, cwd=folder, check=True, capture_output=True)


class Picture(NamedTuple):
    page: str
    draw: Callable[[Path, Path], None]
    commands: slice = slice(1)  # of the page's
    options: tuple[str, ...] = ()  # added to each of them


PICTURES = {
    "report": Picture("compare.md", top_of_report),
    "sweep": Picture("sweeps.md", partial(figure, "")),
    "tutorial": Picture("tutorial.md", partial(figure, "")),
    "table": Picture("paper.md", main_table, slice(2)),
    "learning-curve": Picture("transfer.md", partial(figure, "a part of its training trials")),
    "importance": Picture("explain.md", partial(figure, "Importance for")),
    "physiology": Picture(
        "physiology.md",
        partial(figure, "Blue is desynchronisation"),
        options=("analysis.executed=false",),
    ),
    "trajectory": Picture("ecog.md", partial(figure, "Held-out predictions")),
    "ablation": Picture("own-methods.md", partial(figure, ""), slice(2, 3)),
}


def trim(path: Path) -> None:
    """Cut off the white margins."""
    image = Image.open(path).convert("RGB")
    content = image.crop(ImageOps.invert(image).getbbox())
    ImageOps.expand(content, 16, "white").save(path, optimize=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("home", type=Path)
    parser.add_argument("pictures", nargs="*", help=f"any of {', '.join(PICTURES)} (default: all)")
    arguments = parser.parse_args()
    # The pages' commands find their recordings under $HOME.
    os.environ["HOME"] = str(arguments.home.resolve())
    for name in arguments.pictures or PICTURES:
        picture, out = PICTURES[name], ROOT / f"docs/images/{name}.png"
        page = ROOT / "docs" / picture.page
        with tempfile.TemporaryDirectory() as folder:
            write_files(listed_files(page), Path(folder))
            for words in commands(page)[picture.commands]:
                command = [sys.executable, "-m", "rolandic", *words, *picture.options]
                subprocess.run(command, cwd=folder, check=True)
            picture.draw(Path(folder), out)
        trim(out)
        print(f"Wrote {out.name}.")


if __name__ == "__main__":
    main()
