"""Questions put to a finished store: group comparisons and associations."""
