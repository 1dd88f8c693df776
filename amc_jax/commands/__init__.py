"""The commands, one module for each.

Those that are also Python functions take a config (a preset's name, a file, or the result of
`get_config`) and a run folder. They resume what it holds, and work inside a running event loop.
"""
