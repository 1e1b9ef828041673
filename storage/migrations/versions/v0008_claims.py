"""Let a submitter claim the grids that it is registering, and find a parameter set's cells by an index."""

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"

_ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def upgrade() -> None:
    op.create_table(
        "sw_claims",
        sa.Column("holder", sa.Text, primary_key=True),
        sa.Column("grid", _ID, primary_key=True, autoincrement=False),
        sa.Column("renewed_at", sa.BigInteger, nullable=False),
    )
    op.create_index("ix_sw_cells_system", "sw_cells", ["system", "period", "law"])
