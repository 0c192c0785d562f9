"""The ``bksens`` command: files and flags -> the public classes."""
