"""Which database a file name or URL means."""

import os
import re
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError

from stallwart._base.errors import InputError, as_path, brief, without_password

Address = str | os.PathLike[str] | URL | None
_EXAMPLE = "give a file name, or a URL like postgresql://user@host/name"
_NETWORK_FILE_SYSTEMS = re.compile("nfs|cifs|smb|lustre|gpfs|beegfs|ceph|gluster|sshfs|afs|9p")


@dataclass(frozen=True, repr=False)
class Location:
    url: URL

    @classmethod
    def parse(cls, address: Address) -> "Location":
        """By default $STALLWART_DB, else stallwart.db in the working folder."""
        if address is None:
            address = os.environ.get("STALLWART_DB") or "stallwart.db"
        if not isinstance(address, str | os.PathLike | URL) or not str(address).strip():
            raise InputError(f"{brief(address)} names no database; {_EXAMPLE}")
        url = address if isinstance(address, URL) else _read_url(os.fspath(address))
        backend = url.get_backend_name()
        if backend == "sqlite":
            in_memory = url.database in (None, "", ":memory:")
            path = None if in_memory else str(as_path(url.database or "").absolute())
            return cls(URL.create("sqlite", database=path))
        if backend not in ("postgres", "postgresql"):
            raise InputError(f"only SQLite and PostgreSQL are supported, not {backend}; {_EXAMPLE}")
        if find_spec("psycopg") is None:
            raise InputError('PostgreSQL needs psycopg; run pip install "psycopg[binary]"')
        return cls(url.set(drivername="postgresql+psycopg"))

    def __str__(self) -> str:
        if self.is_sqlite:
            return self.url.database or ":memory:"
        return without_password(self.url.set(drivername="postgresql").render_as_string())

    __repr__ = __str__

    @property
    def is_sqlite(self) -> bool:
        return self.url.get_backend_name() == "sqlite"

    @property
    def path(self) -> Path | None:
        return Path(self.url.database) if self.is_sqlite and self.url.database else None

    def is_on_network_disk(self) -> bool:
        import psutil

        if self.path is None:
            return False
        path = self.path.resolve()
        mounts = [disk for disk in psutil.disk_partitions(all=True) if path.is_relative_to(disk.mountpoint)]
        deepest = max(mounts[::-1], key=lambda disk: len(disk.mountpoint), default=None)
        return deepest is not None and _NETWORK_FILE_SYSTEMS.search(deepest.fstype) is not None


def _read_url(text: str) -> URL:
    if "://" not in text:
        if re.search(r"\b(password|host|dbname)\s*=|^postgres[\w+]*:|^[^/\\]+:(?![/\\]).*@", text):
            raise InputError(f"that database address is not a URL; {_EXAMPLE}")
        return URL.create("sqlite", database=text)
    if not text.startswith("sqlite"):
        # Only the last @ before the query ends the user's part. Any other would make a host of a password.
        query = re.search(r"\?\w+=.*|$", text)
        split = query.start() if query else len(text)
        user, at, place = text[:split].rpartition("@")
        text = user.replace("@", "%40") + at + place + text[split:].replace("@", "%40")
    try:
        return make_url(text.strip())
    except (ArgumentError, ValueError):
        raise InputError(f"the database URL cannot be read; {_EXAMPLE}") from None
