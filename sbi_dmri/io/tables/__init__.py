"""Tables of text: numbers, names of regions, and participants."""
