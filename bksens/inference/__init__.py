"""From arrays to moments and their replicates: the bootstrap, the sandwich and normal theory."""
