"""An Effect and a region of confounders -> the worst case, and its proof. Arrays only."""
