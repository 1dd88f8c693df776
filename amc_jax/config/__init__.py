"""The config: typed and frozen inside the library, `get_config()` modules outside it."""
