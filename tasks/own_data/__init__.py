"""Tasks from a user's own files."""
