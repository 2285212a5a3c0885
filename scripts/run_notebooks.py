#!/usr/bin/env python
"""Run notebooks from top to bottom, each in an empty folder."""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).resolve().parents[1] / "notebooks").glob("*.ipynb"))


def run(path: Path) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        os.environ["ROLANDIC_CACHE"] = folder
        client = NotebookClient(
            notebook,
            timeout=600,
            record_timing=False,
            coalesce_streams=True,
            resources={"metadata": {"path": folder}},
        )
        client.execute()
    return notebook


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, default=NOTEBOOKS, help="default: all")
    parser.add_argument("--save", action="store_true", help="store the new output in each notebook")
    arguments = parser.parse_args()
    # The kernel is this Python, whichever others the machine has registered.
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for path in arguments.notebooks:
        notebook = run(path)
        if arguments.save:
            nbformat.write(notebook, path)
        print(f"{path.name} runs.", flush=True)


if __name__ == "__main__":
    main()
