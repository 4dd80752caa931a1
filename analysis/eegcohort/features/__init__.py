"""One recording's measures."""
