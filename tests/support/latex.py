"""Compiling exported tables as a paper would."""

import re
import shutil
import subprocess

import pytest


def complaints(files, folder, options="10pt"):
    """Input the files into an article. Returns pdflatex's errors, and whatever did not fit."""
    if not shutil.which("pdflatex"):
        pytest.skip("needs pdflatex")
    lines = [rf"\documentclass[{options}]{{article}}\usepackage{{booktabs}}\begin{{document}}"]
    lines += [*(rf"\input{{{file}}}\clearpage" for file in files), r"\end{document}"]
    (folder / "article.tex").write_text("\n".join(lines))
    command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "article.tex"]
    subprocess.run(command, cwd=folder, capture_output=True, check=False)
    log = (folder / "article.log").read_text("latin-1")
    assert "Output written" in log
    return re.findall(r"^(?:!|Overfull|Missing character|.*too large).*", log, re.MULTILINE)
