"""The scorers for numbers, maths and code."""
