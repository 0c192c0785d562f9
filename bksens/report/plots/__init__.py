"""The plots. Importing any module here imports matplotlib, so do that only when one is wanted."""
