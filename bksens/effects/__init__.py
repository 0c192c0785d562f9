"""A System and its Moments -> estimates, as functions of the confounders. Arrays only."""
