"""Finding plugins, and turning a SPEC into something that can run."""
