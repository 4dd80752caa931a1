"""The order of work: build, check and score, with their cache, and the copies for outsiders."""
