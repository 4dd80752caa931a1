"""Statistics on arrays. Nothing here knows of files, SQL or settings."""
