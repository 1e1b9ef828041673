"""The database: schema, migrations, writing, and reading into tables and datasets."""
