"""One file for each plot. Each imports matplotlib, so import it only when it is wanted."""
