"""The server, its sign-in, and the shell around every page."""
