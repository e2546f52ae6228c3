"""`harness doctor`: checks that prove the engine on the user's device, with nothing to download."""
