"""A view and a user's arguments -> DataFrames."""
