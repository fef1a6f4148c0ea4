"""XDF files, those of other programs and rtinv's own recordings."""
