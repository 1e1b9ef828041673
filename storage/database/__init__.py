"""Reaching SQLite and PostgreSQL: addresses, connections, transactions and the schema."""
