"""Images, gradient tables and output folders."""
