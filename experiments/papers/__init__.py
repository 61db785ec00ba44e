"""Every table and figure of the four papers, beside the published numbers."""
