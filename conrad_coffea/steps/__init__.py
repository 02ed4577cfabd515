"""The steps of a search, which `search` and `studies` put together."""
