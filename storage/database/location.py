"""Which database a file name or URL means."""

import os
import re
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import unquote

from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError

from stallwart._base.errors import InputError, as_path, brief, without_password

Address = str | os.PathLike[str] | URL | None
_EXAMPLE = "give a file name, or a URL like postgresql://user@host/name"
_AUTHORITY = re.compile(r"(?P<before>[^/]*//(?:[^@]*@)?)(?P<hosts>[^/?]*)(?P<after>.*)", re.DOTALL)
_HOST = re.compile(r"(?:\[([^]]+)\]|([^:]*))(?::(\d*))?")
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
        text = without_password(self.url.set(drivername="postgresql").render_as_string())
        return re.sub("%2[CF]", lambda escape: unquote(escape[0]), text)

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
        return (_read_libpq_url if text.lstrip().startswith("postgres") else make_url)(text.strip())
    except (ArgumentError, ValueError):
        raise InputError(f"the database URL cannot be read; {_EXAMPLE}") from None


def _read_libpq_url(text: str) -> URL:
    """SQLAlchemy takes a list of hosts or a socket's folder only in the query, with a port for each."""
    parts = _AUTHORITY.fullmatch(text)
    places = [_HOST.fullmatch(place) for place in parts["hosts"].split(",")] if parts else []
    if not parts or not all(places):
        raise ValueError
    url = make_url(parts["before"] + parts["after"])
    hosts = [unquote(place[1] or place[2]) for place in places if place]
    ports = [place[3] or "" for place in places if place]
    given = {name: ",".join(values) for name, values in url.normalized_query.items()}
    if "host" in given:
        hosts = given["host"].split(",")
        # SQLAlchemy's own form, host=a:1&host=b:2.
        if (named := [re.fullmatch(r"([\w.-]+)(?::(\d+))?", host) for host in hosts]) and any(
            place and place[2] for place in named
        ):
            ports = [place[2] or "" if place else "" for place in named]
            hosts = [place[1] if place else host for place, host in zip(named, hosts, strict=True)]
    if "port" in given:
        ports = given["port"].split(",")
    numbers = [int(port) if port else None for port in ports]
    url = url.difference_update_query(["host", "port"])
    if len(hosts) == len(ports) == 1 and not hosts[0].startswith(("/", "@")):
        return url.set(host=hosts[0] or None, port=numbers[0])
    if len(ports) not in (1, len(hosts)):
        raise ValueError
    lists = {"host": ",".join(hosts), "port": ",".join(ports * (len(hosts) // len(ports)))}
    return url.update_query_dict({name: value for name, value in lists.items() if value.strip(",")})
