#!/usr/bin/env python
"""Run every notebook from top to bottom in an empty folder, and check that it stores no output."""

import os
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def main() -> None:
    # The kernel is this Python, whichever others the machine has registered.
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for path in sorted((Path(__file__).resolve().parents[1] / "notebooks").glob("*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        if any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells):
            sys.exit(f"error: {path.name} is stored with its output. Clear it and save it again.")
        with tempfile.TemporaryDirectory() as folder:
            os.environ["ROLANDIC_CACHE"] = folder
            NotebookClient(
                notebook, timeout=600, resources={"metadata": {"path": folder}}
            ).execute()
        print(f"{path.name} runs.", flush=True)


if __name__ == "__main__":
    main()
