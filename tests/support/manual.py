"""The README, the docs and the code in them."""

import os
import re
import shlex
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


def code_blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.S)


def listed_files(page):
    """The blocks whose first line is a comment with a file's name, by that name."""
    blocks = [*code_blocks(page, "python"), *code_blocks(page, "yaml")]
    named = (re.match(r"# (\S+\.(?:py|yaml))\n(.*)", block, re.S) for block in blocks)
    return dict(match.groups() for match in named if match)


def commands(page):
    """The arguments of each `rolandic` command in the page's shell blocks."""
    lines = "".join(code_blocks(page, "sh")).replace("\\\n", " ").splitlines()
    found = (shlex.split(os.path.expandvars(line.rstrip("& ")), comments=True) for line in lines)
    return [words[1:] for words in found if words[1:] and words[0] in ("rolandic", "scripts/run")]
