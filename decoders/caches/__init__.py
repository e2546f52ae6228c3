"""The built-in KV caches. All are approximations, so they change what is decoded."""
