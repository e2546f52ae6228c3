"""A report as text, Markdown, LaTeX, HTML, data and plots."""
