"""Files that carry a schema."""
