"""The README, the docs and the code in them."""

import os
import re
import shlex
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
# A listing opens with its file's name in a comment, after Hydra's header if it has one.
LISTING = re.compile(r"(# @.*\n|)# (\S+\.(?:py|yaml|toml))\n([\s\S]*)")


def page_name(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


def blocks(page):
    """Return the language and the text of each code block."""
    return re.findall(r"^```(\w*)\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.S | re.M)


def listed_files(page):
    """Return the text of each file that the page lists, by its name."""
    named = (LISTING.match(text) for _, text in blocks(page))
    return {match[2]: match[1] + match[3] for match in named if match}


def listings(*names):
    """Return the files of these names, from whichever page lists them."""
    files = {name: text for page in PAGES for name, text in listed_files(page).items()}
    return {name: files[name] for name in names or files}


def write_files(files, folder):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, "utf-8")


def steps(page):
    """Yield what a reader runs, in order: a command as its arguments, and Python as its text."""
    for language, text in blocks(page):
        if language == "python" and not LISTING.match(text):
            yield text
        elif language == "sh":
            for line in text.replace("\\\n", " ").splitlines():
                words = shlex.split(os.path.expandvars(line.rstrip("& ")), comments=True)
                if words[1:] and words[0] in ("rolandic", "scripts/run"):
                    yield words[1:]


def commands(page):
    return [step for step in steps(page) if isinstance(step, list)]


def python_block(phrase):
    """Return the manual's only Python example that has this phrase."""
    examples = [step for page in PAGES for step in steps(page) if isinstance(step, str)]
    (found,) = [example for example in examples if phrase in example]
    return found
