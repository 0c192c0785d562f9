"""A regression -> replicates of its moments, for each kind of standard error."""
