"""The dynamics at many parameter sets as columns, which are far quicker to make, send and store than objects."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from stallwart._base.dynamics import Dynamics


@dataclass(frozen=True, eq=False)
class DynamicsTable(Sequence[Dynamics]):
    """The fields of `Dynamics`, with a row for each parameter set. NaN stands for None, and fills up short rows."""

    regime: np.ndarray
    # This is the number of exponents in each row.
    counts: np.ndarray
    exponents: np.ndarray
    errors: np.ndarray
    scale: np.ndarray
    transient: np.ndarray
    is_settled: np.ndarray
    return_time: np.ndarray
    return_time_error: np.ndarray

    @classmethod
    def blank(cls, rows: int, exponents: int, variables: int) -> Self:
        """A table to be filled in, with room for so many exponents and scales."""
        return cls(
            regime=np.full(rows, "", dtype="U16"),
            counts=np.zeros(rows, dtype=np.int64),
            exponents=np.full((rows, exponents), np.nan),
            errors=np.full((rows, exponents), np.nan),
            scale=np.full((rows, variables), np.nan),
            transient=np.full(rows, np.nan),
            is_settled=np.full(rows, np.nan),
            return_time=np.full(rows, np.nan),
            return_time_error=np.zeros(rows),
        )

    @classmethod
    def of(cls, rows: Sequence[Dynamics]) -> Self:
        return cls.blank(len(rows), 0, 0).replaced(dict(enumerate(rows)))

    @classmethod
    def joined(cls, tables: Sequence[Self]) -> Self:
        exponents, variables = np.max(
            [(each.exponents.shape[1], each.scale.shape[1]) for each in tables], axis=0
        )
        parts = (vars(each.widened(exponents, variables)).values() for each in tables)
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def __len__(self) -> int:
        return len(self.regime)

    def __getitem__(self, row: int) -> Dynamics:  # type: ignore[override]
        regime, count, exponents, errors, scale, transient, is_settled, time, time_error = (
            column[row].tolist() for column in vars(self).values()
        )
        return Dynamics(
            regime,
            tuple(exponents[:count]),
            tuple(errors[:count]),
            tuple(each for each in scale if not math.isnan(each)),
            None if math.isnan(transient) else int(transient),
            None if math.isnan(is_settled) else bool(is_settled),
            None if math.isnan(time) else time,
            time_error,
        )

    def rows(self, chosen: np.ndarray) -> Self:
        return type(self)(*(column[chosen] for column in vars(self).values()))

    def widened(self, exponents: int, variables: int) -> Self:
        """A copy with room for at least so many exponents and scales."""
        table = self.blank(
            len(self), max(exponents, self.exponents.shape[1]), max(variables, self.scale.shape[1])
        )
        for old, new in zip(vars(self).values(), vars(table).values(), strict=True):
            new[tuple(map(slice, old.shape))] = old
        return table

    def replaced(self, rows: Mapping[int, Dynamics]) -> Self:
        """A copy with other dynamics in the rows of these numbers."""
        table = self.widened(
            max((len(each.exponents) for each in rows.values()), default=0),
            max((len(each.scale) for each in rows.values()), default=0),
        )
        for row, dynamics in rows.items():
            table.counts[row] = len(dynamics.exponents)
            for name, value in vars(dynamics).items():
                column = getattr(table, name)
                column[row] = (
                    (*value, *[np.nan] * (column.shape[1] - len(value))) if column.ndim > 1 else value
                )
        return table

    def leading(self, count: int) -> Self:
        """The same, with only so many of the largest exponents."""
        exponents, errors = self.exponents[:, :count], self.errors[:, :count]
        return replace(self, counts=np.minimum(self.counts, count), exponents=exponents, errors=errors)
