"""What the formats in text share. A file is sniffed in Python, and parsed in bulk."""
