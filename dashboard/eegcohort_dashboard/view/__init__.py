"""What every page is drawn from and on, in a browser or a report."""
