"""Remember the ids of deleted rows, so that a submitter that still holds one cannot meet a stranger under it."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.create_table(
        "sw_retired_ids",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("highest", sa.BigInteger, nullable=False),
    )
