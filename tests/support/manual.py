"""The README, the docs and the code in them."""

import os
import re
import shlex
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]


def code_blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.S)


def listed_files(page):
    """The blocks that open with a file's name in a comment (after Hydra's header), by that name."""
    blocks = code_blocks(page, "(?:python|yaml|toml)")
    named = (re.match(r"(# @.*\n|)# (\S+\.(?:py|yaml|toml))\n([\s\S]*)", one) for one in blocks)
    return {match[2]: match[1] + match[3] for match in named if match}


def write_files(files, folder):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, "utf-8")


def commands(page):
    """The arguments of each `rolandic` command in the page's shell blocks."""
    lines = "".join(code_blocks(page, "sh")).replace("\\\n", " ").splitlines()
    found = (shlex.split(os.path.expandvars(line.rstrip("& ")), comments=True) for line in lines)
    return [words[1:] for words in found if words[1:] and words[0] in ("rolandic", "scripts/run")]
