"""Work on many cores or machines, and its progress."""
