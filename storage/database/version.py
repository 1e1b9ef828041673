"""Recognising a stallwart database, and bringing it up to date."""

import threading
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import sqlalchemy as sa

from stallwart._base.errors import InputError
from stallwart.storage.database.location import Location
from stallwart.storage.database.schema import metadata
from stallwart.storage.database.views import create_views

if TYPE_CHECKING:
    from alembic.config import Config

# Read off the file names, since importing Alembic would slow down every query.
REVISIONS = sorted(
    file.name[1:5] for file in (Path(__file__).parent.parent / "migrations/versions").glob("v*.py")
)
_REVISION_TABLE = sa.Table(
    "alembic_version",
    sa.MetaData(),
    sa.Column("version_num", sa.String(32), nullable=False),
    sa.PrimaryKeyConstraint("version_num", name="alembic_version_pkc"),
)
# Alembic keeps the connection that it migrates in globals.
_ALEMBIC = threading.Lock()
# Extensions such as pg_stat_statements and PostGIS bring tables and views, which are no program's data.
_NAMES_IN_SCHEMA = """
    SELECT relname FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    WHERE nspname = current_schema() AND relkind IN ('r', 'p', 'v') AND NOT EXISTS (
        SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e'
    )
"""


def stored_revision(connection: sa.Connection, location: Location) -> str | None:
    """The schema's revision, or None for an empty database. Any other database is refused."""
    names = _tables_and_views(connection)
    revisions = []
    if "alembic_version" in names:
        revisions = list(connection.scalars(sa.text("SELECT version_num FROM alembic_version")))
    if not revisions and names <= {"alembic_version"}:
        return None
    if "sw_submissions" not in names or len(revisions) != 1:
        place = "database"
        if not location.is_sqlite:
            place += f"'s schema {connection.scalar(sa.text('SELECT current_schema()'))}"
        raise InputError(
            f"this {place} belongs to another program and was left untouched; name a new or empty one",
            file=str(location),
        )
    if revisions[0] not in REVISIONS:
        raise InputError(
            f"a newer release wrote this database (schema {revisions[0]}; this one reads up to "
            f"{REVISIONS[-1]}) and it was left untouched; upgrade stallwart",
            file=str(location),
        )
    return str(revisions[0])


def _tables_and_views(connection: sa.Connection) -> set[str]:
    if connection.dialect.name != "sqlite":
        return set(connection.scalars(sa.text(_NAMES_IN_SCHEMA)))
    inspector = sa.inspect(connection)
    return {*inspector.get_table_names(), *inspector.get_view_names()}


def create(connection: sa.Connection) -> None:
    """Give an empty database what all migrations would, in a tenth of the time that loading and running them takes."""
    _REVISION_TABLE.create(connection, checkfirst=True)
    connection.execute(_REVISION_TABLE.insert().values(version_num=REVISIONS[-1]))
    metadata.create_all(connection, checkfirst=False)
    create_views(connection)


def upgrade(connection: sa.Connection, revision: str = "head") -> None:
    """Migrate inside the caller's transaction, so that it happens whole or not at all."""
    with _ALEMBIC:
        from alembic import command

        command.upgrade(_config(connection), revision)


def migrations_after(revision: str) -> list[ModuleType]:
    from alembic.script import ScriptDirectory

    later = ScriptDirectory.from_config(_config(None)).iterate_revisions("head", revision)
    return [script.module for script in later][::-1]


def _config(connection: sa.Connection | None) -> "Config":
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", "stallwart.storage:migrations")
    return config
