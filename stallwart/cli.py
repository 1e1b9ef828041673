"""The `stallwart` command. Each subcommand imports what it needs when it runs."""

import atexit
import codecs
import gc
import io
import json
import logging
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from stallwart._base.activity import doing
from stallwart._base.errors import (
    RESUME,
    Caution,
    InputError,
    StallwartError,
    as_path,
    located,
    without_password,
)
from stallwart.interrupts import stopping_promptly

if TYPE_CHECKING:
    import pandas as pd

    from stallwart.database import Database

_RESUMABLE = ("run", "look", "paper", "target", "copy")
_OBJECTS_BETWEEN_COLLECTIONS = 20_000
# A first look is too small to leave much garbage, and most of its objects come from imports.
_OBJECTS_OF_A_LOOK = 3_000_000

_database = click.option(
    "--db", metavar="D", help="A SQLite file or PostgreSQL URL.  [default: $STALLWART_DB, else stallwart.db]"
)
_format = click.option(
    "--format",
    "layout",
    type=click.Choice(["table", "csv", "json"], case_sensitive=False),
    default="table",
    help="csv and json keep every digit.",
)


def _cluster(command: Any) -> Any:
    options = [
        click.option("--scheduler", metavar="ADDRESS", help="Use this dask scheduler."),
        click.option("--scheduler-file", metavar="F", help="Use the dask scheduler that wrote this file."),
        click.option(
            "--workers", type=int, metavar="N", help="Local compute threads.  [default: one a core]"
        ),
    ]
    for option in reversed(options):
        command = option(command)
    return command


@contextmanager
def _plain_cautions() -> Iterator[None]:
    """Show stallwart's own warnings without a line of source, and each only once."""
    said: set[str] = set()

    def show(message: Any, category: Any, *others: Any, **named: Any) -> None:
        if category is not Caution:
            usual(message, category, *others, **named)
        elif str(message) not in said:
            said.add(str(message))
            click.echo(f"warning: {message}", err=True)

    with warnings.catch_warnings():
        warnings.simplefilter("always", Caution)
        usual, warnings.showwarning = warnings.showwarning, show
        yield


def _escaped(error: Any) -> tuple[str, int]:
    """What an encoding lacks, in the escapes of JSON, so that output in that format loses nothing."""
    return json.dumps(error.object[error.start : error.end])[1:-1], error.end


class _Command(click.Command):
    def invoke(self, context: click.Context) -> Any:
        with stopping_promptly(RESUME if self.name in _RESUMABLE else "run the same command again"):
            return super().invoke(context)


class _Commands(click.Group):
    command_class = _Command

    def main(self, *arguments: Any, **options: Any) -> Any:
        # On Windows, a pipe or a file gets a code page without Greek letters. Standard error escapes by itself.
        codecs.register_error("stallwart", _escaped)
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="stallwart")
        # Now and then a local cluster closes with a timer unread, of which asyncio would print a traceback.
        logging.getLogger("asyncio").setLevel(logging.CRITICAL)
        # Importing makes a million lasting objects, which Python would search for garbage again and again, and at exit.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)
        return super().main(*arguments, **options)

    def invoke(self, context: click.Context) -> Any:
        try:
            with _plain_cautions():
                return super().invoke(context)
        except StallwartError as error:
            click.echo(f"error: {error}", err=True)
            context.exit(2 if isinstance(error, InputError) else 1)
        except click.UsageError as error:
            # It may quote a database's URL that was given in the wrong place.
            if (message := without_password(error.format_message())) != error.format_message():
                raise click.UsageError(message, error.ctx) from None
            raise


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="stallwart")
def main() -> None:
    """Parameter studies of chaos control.

    Exit status 2 means bad input, and 1 a run that left cells unfinished.
    """


@main.command()
@click.argument("study")
@_database
@_cluster
@click.option("--dry-run", is_flag=True, help="Count new and reused cells, and compute nothing.")
@click.option("--replace", is_flag=True, help="Take the name of another file's sweep that shares no cell.")
def run(study: str, db: str | None, dry_run: bool, **options: Any) -> None:
    """Compute whatever the database lacks of a study file's sweeps."""
    from stallwart import api
    from stallwart.storage.database.location import Location

    report = api.run(study, db, dry_run=dry_run, **options)
    for name, cells in report.sweeps.items():
        if dry_run:
            click.echo(f"{name}: {cells.computed} new, {cells.reused} reused")
        else:
            click.echo(f"{name}: {cells.computed} computed, {cells.reused} reused, {cells.failed} failed")
    if not dry_run:
        click.echo(f"The results are in {Location.parse(db)}")
    if report.failed:
        raise StallwartError(
            "some cells failed; `stallwart status` shows them, and the next run tries them again"
        )


# A statement may begin with a comment, which looks like an option.
@main.command(context_settings={"ignore_unknown_options": True})
@click.argument("statement")
@_database
@_format
@click.option(
    "--param",
    "params",
    multiple=True,
    metavar="NAME=VALUE",
    help='Bind :NAME. For text that looks like a number, write NAME=\\"0\\".',
)
def sql(statement: str, db: str | None, layout: str, params: tuple[str, ...]) -> None:
    """Run one read-only SQL statement on the views; - reads it from standard input."""
    from stallwart.database import store_of
    from stallwart.storage.database.queries import query

    if statement == "-":
        statement = _standard_input()
    bound = dict(map(_read_binding, params))
    with store_of(db, create=False) as store, ExitStack() as stack:
        # The rows may go to the same terminal, so only the wait for the first is shown.
        with doing("running the query"):
            columns, rows = stack.enter_context(query(store, statement, bound))
        _print_rows(columns, rows, layout)


@main.command()
@click.argument("sweep")
@_database
@_format
@click.option("--on-attractor", is_flag=True, help="Count only the orbits on the attractor.")
def stats(sweep: str, db: str | None, layout: str, on_attractor: bool) -> None:
    """Print a control sweep's reliability, or an orbit sweep's ρ(p) and ν(p)."""
    from stallwart.database import store_of
    from stallwart.sweeps.results import SweepResults

    with doing("reading the results"), store_of(db, create=False) as store:
        results = SweepResults(store, sweep)
        table = results.stats(on_attractor=on_attractor)
    for note in results.notes():
        click.echo(f"warning: {note}", err=True)
    if layout == "table":
        heading, table = results.at_a_glance(table)
        click.echo(f"{sweep}: {heading}\n" if heading else f"{sweep}\n")
    _print_frame(table, layout)


@main.command()
@click.argument("sweep")
@click.argument("out")
@_database
@click.option("--runs", is_flag=True, help="Write every run, not only each cell's statistics.")
@click.option("--map", metavar="NAME", help="Write only this map's cells.")
@click.option("--law", metavar="NAME", help="Write only this law's cells.")
@click.option("--adaptation", metavar="NAME", help="Write only this rule's cells.")
def export(sweep: str, out: str, db: str | None, runs: bool, **choice: str | None) -> None:
    """Write a sweep to OUT, which ends in .nc, .zarr, .parquet or .csv."""
    with _open(db) as database:
        database.export(sweep, out, runs=runs, **choice)


@main.command()
@_database
@_format
def status(db: str | None, layout: str) -> None:
    """Show how far each sweep has come."""
    with _open(db) as database:
        _print_frame(database.status(), layout)


@main.command()
@_format
def maps(layout: str) -> None:
    """List the built-in maps and flows."""
    from stallwart.engine.registry import BUILTIN_SYSTEMS

    joint = "\n" if layout == "table" else "; "
    rows = []
    for map in BUILTIN_SYSTEMS.values():
        parameters = ", ".join(f"{name} = {value:g}" for name, value in map.parameters.items())
        rows.append((map.name, map.dimension, joint.join(map.lines()), parameters))
    _print_rows(["map", "dimension", "equations", "parameters"], rows, layout)


@main.command()
@click.argument("sweep")
@click.option("--cell", type=int, required=True, help="The cell's number, as in `stats` and the views.")
@click.option("--run", "number", type=int, default=0, show_default=True, help="The run's number.")
@_database
@_format
@click.option("--out", type=as_path, metavar="F", help="Write a .nc or .zarr dataset instead of printing.")
def replay(sweep: str, cell: int, number: int, db: str | None, layout: str, out: Path | None) -> None:
    """Print a run's state, mu, G1 and G2 at each iteration."""
    from stallwart import api
    from stallwart.storage.files.export import DATASET_FORMATS, check_target, write_dataset

    trajectory = api.replay(db, sweep, cell, number)
    if out:
        check_target(out, DATASET_FORMATS)
        write_dataset(trajectory, out)
        return
    state = {f"x{i}": column for i, column in enumerate(trajectory.state.to_numpy().T, 1)}
    _print_frame(trajectory.drop_dims("coordinate").to_dataframe().assign(**state).reset_index(), layout)


@main.command()
@click.argument("sweep")
@click.option("--cell", type=int, required=True, help="The cell's number, as in `stats` and the views.")
@_database
@click.option(
    "--out", type=as_path, default="control", show_default=True, metavar="DIR", help="The files' folder."
)
@click.option("--floats", is_flag=True, help="Compute in single precision.")
def code(sweep: str, cell: int, db: str | None, out: Path, floats: bool) -> None:
    """Write a cell's controller as C99, with a test vector and a program that checks it."""
    from stallwart.database import store_of
    from stallwart.storage.files.sources import write_sources
    from stallwart.sweeps.results import SweepResults

    with doing("writing C"), store_of(db, create=False) as store:
        paths = write_sources(out, SweepResults(store, sweep).c_files(cell, floats=floats))
    click.echo(f"Wrote {', '.join(path.name for path in paths)} in {out.absolute()}")


@main.command()
@click.argument("sweeps", nargs=-1, metavar="[SWEEP]...")
@_database
@click.option(
    "--out", type=as_path, default="report", show_default=True, metavar="DIR", help="The page's folder."
)
def report(sweeps: tuple[str, ...], db: str | None, out: Path) -> None:
    """Write a web page of plots, tables and provenance for some sweeps, or all."""
    from stallwart.analysis.pages.rendering import rendering_aside
    from stallwart.report import write_report

    with _open(db) as database, rendering_aside():
        click.echo(f"The report is {write_report(database, sweeps, out).absolute()}")


@main.command()
@click.argument("map")
@click.option("--study", type=as_path, metavar="FILE", help="The study file that defines the map or flow.")
@click.option("--set", "settings", multiple=True, metavar="NAME=VALUE", help="Change a parameter.")
@click.option("--variable", "variables", multiple=True, metavar="COLUMN", help="A record's measured column.")
@click.option(
    "--input", "inputs", multiple=True, metavar="COLUMN", help="A record's column with a knob's value."
)
@click.option(
    "--db", metavar="D", help="A SQLite file or PostgreSQL URL.  [default: look.db in the page's folder]"
)
@_cluster
@click.option(
    "--out", type=as_path, default="look", show_default=True, metavar="DIR", help="The page's folder."
)
@click.option(
    "--budget",
    type=float,
    metavar="SECONDS",
    help="The time for each part of the page, or inf.  [default: 3 for a map, 60 for a flow or a record]",
)
def look(
    map: str,
    study: Path | None,
    settings: tuple[str, ...],
    variables: tuple[str, ...],
    inputs: tuple[str, ...],
    db: str | None,
    out: Path,
    budget: float | None,
    **cluster: Any,
) -> None:
    """Write a page about one map or flow: its attractor, exponents, short orbits and automatic control.

    MAP is the name of a map or a flow, a study file that has just one, or a measured record such as
    record.csv, to which a map is fitted. A part that is not done within its budget is left out, and the page says so.
    """
    gc.set_threshold(_OBJECTS_OF_A_LOOK)
    from stallwart.look import chosen_map, write_look

    chosen = chosen_map(map, study, settings, budget, variables=variables, input=inputs)
    click.echo(f"The page is {write_look(chosen, db, out, budget, **cluster).absolute()}")


@main.command()
@_database
@_cluster
@click.option("--quick", is_flag=True, help="Run fewer periods, starts and values of nu0.")
@click.option(
    "--out", type=as_path, default="paper", show_default=True, metavar="DIR", help="The page's folder."
)
def paper(db: str | None, quick: bool, out: Path, **cluster: Any) -> None:
    """Reproduce "Controlling Chaos Faster": run its studies, draw its figures and check its claims."""
    from stallwart.paper import reproduce

    page, claims = reproduce(db, out, quick=quick, **cluster)
    _print_rows(["verdict", "claim"], [(claim.verdict, claim.claim) for claim in claims], "table")
    click.echo(f"\nThe page is {page.absolute()}")


@main.command()
@click.argument("orbit", type=int)
@_database
@_cluster
@_format
@click.option("--max-steps", type=int, default=20, show_default=True, help="The bound on m + n.")
@click.option("--runs", type=int, default=500, show_default=True, help="Runs of the confirming sweep.")
@click.option("--confirm/--no-confirm", default=True, help="Whether to run that sweep.")
def target(orbit: int, db: str | None, layout: str, **options: Any) -> None:
    """Recommend m, n and mu that single out a stored orbit, and confirm them by a sweep."""
    from stallwart import targeting

    found = vars(targeting.target(db, orbit, **options))
    found = found | {"rivals": " ".join(map(str, found["rivals"])) or None}
    if layout == "table":
        # A narrow interval of mu needs all its digits.
        found["mu"] = repr(found["mu"])
    _print_rows(list(found), [list(found.values())], layout)


@main.command()
@click.argument("sweeps", nargs=-1, required=True, metavar="SWEEP...")
@_database
@click.option("--dry-run", is_flag=True, help="Only say what would be removed.")
def remove(sweeps: tuple[str, ...], db: str | None, dry_run: bool) -> None:
    """Forget sweeps. Their cells stay for reuse until `prune`."""
    with _open(db) as database:
        for name in database.remove(*sweeps, dry_run=dry_run):
            click.echo(f"{'would remove' if dry_run else 'removed'} {name}")


@main.command()
@_database
@click.option("--dry-run", is_flag=True, help="Only count.")
def prune(db: str | None, dry_run: bool) -> None:
    """Delete the cells that no sweep uses, with their results."""
    with _open(db) as database:
        cells, runs, orbits = database.prune(dry_run=dry_run)
    click.echo(f"{'would free' if dry_run else 'freed'} {cells} cells, with {runs} runs and {orbits} orbits")


@main.command()
@click.argument("sweeps", nargs=-1, metavar="[SWEEP]...")
@_database
@click.option("--to", required=True, metavar="D", help="The database to copy into.")
@click.option("--replace", is_flag=True, help="Redefine a different sweep of the same name there.")
def copy(sweeps: tuple[str, ...], db: str | None, to: str, replace: bool) -> None:
    """Copy some sweeps, or all, into another database, skipping what it has."""
    with _open(db) as database:
        for name, cells in database.copy(*sweeps, to=to, replace=replace).items():
            click.echo(
                f"{name}: {cells.copied} copied, {cells.skipped} skipped, {cells.unfinished} unfinished"
            )


@main.command()
@_database
def upgrade(db: str | None) -> None:
    """Bring a database of an earlier release up to date, as the first write to it would."""
    with _open(db) as database:
        if not database.upgrade():
            click.echo("The database is up to date already")


def _open(address: str | None) -> "Database":
    from stallwart.database import Database
    from stallwart.storage.database.store import Store

    return Database(Store.open(address, create=False))


def _standard_input() -> str:
    from stallwart._base.inputs import utf8_text

    with located(file="standard input"):
        return utf8_text(sys.stdin.buffer.read())


def _read_binding(text: str) -> tuple[str, Any]:
    """NAME=VALUE, where VALUE is a JSON number or string, or else plain text."""
    name, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"{text!r} has no value; write NAME=VALUE", "--param")
    try:
        parsed = json.loads(value)
    except ValueError:
        return name, value
    return name, parsed if type(parsed) in (int, float, str) else value


def _print_frame(frame: "pd.DataFrame", layout: str) -> None:
    from stallwart.storage.files.export import frame_rows

    _print_rows(list(frame.columns), frame_rows(frame), layout)


def _print_rows(columns: Sequence[str], rows: Iterable[Sequence[Any]], layout: str) -> None:
    from stallwart.storage.files.text import WRITERS

    WRITERS[layout](columns, rows, sys.stdout)
