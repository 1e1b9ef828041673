"""How far each sweep has come."""

import pandas as pd

from stallwart.storage.frames import read_frame
from stallwart.storage.store import Store

_STATUS = """
    SELECT u.sweep, u.kind, c.cells, c.done, c.pending, c.failed, u.submitted_at, u.host, c.error
    FROM submissions u JOIN (
        SELECT sweep, count(DISTINCT cell) AS cells, min(error) AS error,
            count(DISTINCT CASE WHEN status = 'done' THEN cell END) AS done,
            count(DISTINCT CASE WHEN status = 'pending' THEN cell END) AS pending,
            count(DISTINCT CASE WHEN status = 'failed' THEN cell END) AS failed
        FROM (
            SELECT sweep, cell, status, error FROM cells UNION ALL SELECT sweep, cell, status, error FROM censuses
        ) either GROUP BY sweep
    ) c ON c.sweep = u.sweep
    WHERE u.is_current = 1 ORDER BY u.submission, u.sweep
"""


def sweep_status(store: Store) -> pd.DataFrame:
    with store.reading() as connection:
        return read_frame(connection, _STATUS)
