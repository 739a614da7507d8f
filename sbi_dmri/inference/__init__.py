"""Arrays in, posterior maps out."""
