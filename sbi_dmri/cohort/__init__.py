"""Every subject of a BIDS dataset.

`description` claims the output folder. `cluster` hands the sessions to Dask's workers, and keeps a `ledger` that
outlives their deaths. On a worker, `session` finds the files of one session (`inputs`), and fits it unless its result
is up to date (`fingerprint`). The fit itself is passed in, and gives its files their BIDS `names`. Last, `group`
summarises all results.
"""
