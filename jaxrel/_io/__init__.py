"""Reading life data, and study files."""
