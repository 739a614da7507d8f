"""Files of text, as scanners, scripts and spreadsheets write them.

`text` is the one place that decodes a user's file, JSON included. On it stand three readers: `numeric` for tables of
numbers, `labels` for the names of regions, and `participants`. Each refuses what could be read in two ways, such as
1,000. `levels` reads what BIDS says of a column of participants. `writing` makes the TSV files of our results.
"""
