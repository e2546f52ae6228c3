"""The functions that a Python program calls in place of the command."""
