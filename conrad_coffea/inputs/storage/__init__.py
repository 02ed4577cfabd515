"""Local and remote bytes: listings, retries and faults. Nothing here knows a file's format."""
