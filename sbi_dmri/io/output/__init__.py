"""Output folders, and the files in them that are not images."""
