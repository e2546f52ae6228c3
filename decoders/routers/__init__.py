"""The learned routers: networks, files and training."""
