"""Finished units in a run folder: one checksummed file each, written atomically."""

import gzip
import json
import logging
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from filelock import FileLock

from rolandic.common.storage import write_bytes, write_text
from rolandic.results.run_folder import FORMAT_VERSION, UNITS

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class UnitStore:
    out: Path

    @property
    def folder(self) -> Path:
        return self.out / UNITS

    def path(self, key: str) -> Path:
        return self.folder / f"{key}.json.gz"

    def is_done(self, key: str) -> bool:
        return self._content(key) is not None

    def save(self, key: str, tables: Mapping[str, pd.DataFrame]) -> None:
        columns = {name: table.to_dict("list") for name, table in tables.items()}
        content = {"format_version": FORMAT_VERSION, "key": key, "tables": columns}
        text = json.dumps(content, default=_plain)
        write_bytes(self.path(key), gzip.compress(text.encode(), compresslevel=1))

    def load(self, key: str) -> dict[str, pd.DataFrame] | None:
        if (content := self._content(key)) is None:
            return None
        tables = json.loads(content)["tables"]
        return {name: pd.DataFrame(columns) for name, columns in tables.items()}

    def record_failure(self, key: str, reason: str) -> None:
        write_text(self.folder / f"{key}.failed", reason)

    def failure(self, key: str) -> str | None:
        with suppress(OSError, ValueError):
            return (self.folder / f"{key}.failed").read_text("utf-8")
        return None

    def forget_failure(self, key: str) -> None:
        (self.folder / f"{key}.failed").unlink(missing_ok=True)

    @contextmanager
    def claim(self, name: str) -> Iterator[None]:
        """Wait for any other process at the same work. The lock dies with its holder."""
        (self.folder / "locks").mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.folder / "locks" / name)
        # Some cluster file systems have no locks. Work may then be done twice, but safely.
        with suppress(NotImplementedError):
            lock.acquire()
        try:
            yield
        finally:
            lock.release()

    def _content(self, key: str) -> bytes | None:
        try:
            content = gzip.decompress(self.path(key).read_bytes())
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (gzip.BadGzipFile, EOFError, zlib.error):
            content = b""
        if key.encode() not in content[:100]:
            log.debug("%s is damaged, so its unit will run again.", self.path(key))
            return None
        return content


def _plain(value: object) -> object:
    """Convert a NumPy scalar, or a missing value of pandas, for JSON."""
    return value.item() if hasattr(value, "item") else None
