"""Finding, describing and loading checkpoints."""
