"""Running untrusted work in child processes."""
