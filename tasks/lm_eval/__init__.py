"""lm-eval's generative tasks."""
