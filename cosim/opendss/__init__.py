"""OpenDSS itself: one private engine, its parser, and the commands that we add."""
