"""One reader for each file format, behind the interface of `source.py`."""
