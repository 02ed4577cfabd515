"""From a tree of events, through a coffea processor, to the columns of the search."""
