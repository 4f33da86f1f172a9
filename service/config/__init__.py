"""The settings: their model, their sources, and the warnings of `config check`."""
