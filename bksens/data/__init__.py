"""Other libraries' tables -> checked columns, and the rows to use."""
