"""Data in partitions, entered only to build a model and to fit it."""
