"""Reports and figures outside the browser."""
