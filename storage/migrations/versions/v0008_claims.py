"""Claims on grids that are being registered, pieces of a census's round, and an index of cells by parameters."""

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
    op.create_table(
        "sw_pieces",
        sa.Column("cell", _ID, primary_key=True, autoincrement=False),
        sa.Column("digest", sa.LargeBinary, primary_key=True),
        sa.Column("seeds", sa.BigInteger, nullable=False),
        sa.Column("content", sa.LargeBinary, nullable=False),
    )
    op.create_index("ix_sw_cells_system", "sw_cells", ["system", "period", "law"])
