"""The forward pass, and the driver that runs decoders on it."""
