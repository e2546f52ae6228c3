"""Recording decodes step by step, and the diagnostics of the EB-Decode paper."""
