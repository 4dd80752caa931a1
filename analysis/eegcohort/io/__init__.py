"""Reading recordings and tables, and exporting tables."""
