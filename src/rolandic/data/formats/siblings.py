"""The files beside a recording."""

import os
import sys
import time
from bisect import bisect_left
from functools import lru_cache
from pathlib import Path

# Some file systems stamp changes only this finely, so a younger listing may be out of date.
_SETTLED_SECONDS = 2


def files_starting(folder: Path, prefix: str) -> list[Path]:
    """Return the folder's files whose names start with `prefix`, in any letter case."""
    status, wanted = folder.stat(), prefix.casefold()
    is_settled = abs(time.time() - status.st_mtime) > _SETTLED_SECONDS
    listed = _listing if is_settled else _listing.__wrapped__
    files = listed(folder, status.st_ino, status.st_mtime_ns)
    start, stop = (bisect_left(files, (wanted + end,)) for end in ("", chr(sys.maxunicode)))
    return [file for _, file in files[start:stop]]


# Each recording seeks dozens of names in any letter case, so listing anew would be quadratic.
@lru_cache(maxsize=64)
def _listing(folder: Path, inode: int, changed_at: int) -> list[tuple[str, Path]]:
    with os.scandir(folder) as entries:
        # A link to nothing is listed, so that it is reported rather than missed.
        files = (one.name for one in entries if one.is_file() or not Path(one).exists())
        return sorted((name.casefold(), folder / name) for name in files)
