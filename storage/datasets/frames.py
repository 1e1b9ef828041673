"""A sweep's rows as pandas tables."""

from typing import Any

import pandas as pd
import sqlalchemy as sa

from stallwart._base.axes import PARAMETER_PREFIX, SETTING_PREFIX
from stallwart.storage.catalogue import StoredSweep


def read_frame(connection: sa.Connection, sql: str, **parameters: Any) -> pd.DataFrame:
    result = connection.execute(sa.text(sql), parameters)
    parts = [
        pd.DataFrame.from_records(rows, columns=list(result.keys())) for rows in result.partitions(50_000)
    ]
    if not parts:
        return pd.DataFrame(columns=list(result.keys()))
    return pd.concat(parts, ignore_index=True).infer_objects()


def point_frame(connection: sa.Connection, sweep: StoredSweep, view: str = "cells") -> pd.DataFrame:
    """The view's row for each grid point, in the grid's order, with the swept parameters and any own settings."""
    name, grid = sweep.definition.name, sweep.definition.grid
    wanted = {"sweep": name, **sweep.description.get("choice", {})}
    condition = " AND ".join(f"{column} = :{column}" for column in wanted)
    frame = read_frame(connection, f"SELECT * FROM {view} WHERE {condition}", **wanted)
    frame = frame.sort_values("point", ignore_index=True).drop(columns="point")
    swept = [axis for axis in sweep.description["axes"] if axis.startswith(PARAMETER_PREFIX)]
    parameters = {}
    for axis in swept:
        values = read_frame(
            connection,
            """SELECT DISTINCT p.cell, v.value FROM sw_points p JOIN sw_cells c ON c.id = p.cell
            JOIN sw_parameters v ON v.system = c.system AND v.name = :name WHERE p.grid = :grid""",
            name=axis.removeprefix(PARAMETER_PREFIX),
            grid=grid,
        )
        parameters[axis] = frame["cell"].map(values.set_index("cell")["value"]).astype(float)
    settings = {axis: frame["cell"].map(each) for axis, each in _setting_columns(connection, sweep).items()}
    before = dict(frame.loc[:, :"map"].items())
    return _typed(pd.DataFrame(before | parameters | dict(frame.items()) | settings))


def _setting_columns(connection: sa.Connection, sweep: StoredSweep) -> "dict[str, pd.Series[Any]]":
    """By axis and cell, the settings that are stored as rows."""
    rows = read_frame(
        connection,
        """SELECT cell, axis, value, text FROM sw_settings
        WHERE cell IN (SELECT cell FROM sw_points WHERE grid = :grid)""",
        grid=sweep.definition.grid,
    ).set_index("cell")
    # A search without results has no rows, and still has its gain.
    named = [*sweep.description["axes"], sweep.description["settings"].get("gain", "")]
    columns = {axis: pd.Series(dtype=float) for axis in named if axis.startswith(SETTING_PREFIX)}
    for axis, own in rows.groupby("axis"):
        columns[str(axis)] = own["value"].astype(float) if own["text"].isna().all() else own["text"]
    return columns


def _typed(frame: pd.DataFrame) -> pd.DataFrame:
    """Give a column of nothing but NULL the type that it has otherwise."""
    empty = [column for column in frame if frame[column].dtype == object and frame[column].isna().all()]
    return frame.astype(
        {
            column: "string" if column in ("regime", "error", "alpha_label", "matrix") else float
            for column in empty
        }
    )
