"""The tasks of the embedded model."""
