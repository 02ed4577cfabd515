"""`conrad inspect`: the way of reading, stopped once the files are checked."""
