"""Sentences and tables, the same in the terminal, on the page and in a notebook."""
