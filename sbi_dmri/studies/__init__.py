"""What differs between subjects, region by region, and which parameter it is."""
