"""The DuckDB store: its tables, reading, writing and migrations."""
