"""Which network serves a scan. Each module calls only those listed after it.

1. `request` holds what the user asked for, and refuses what contradicts itself or the scan.
2. `selection` takes the first of these that serves: the user's posterior, a shipped one, a shipped one that is
   fine-tuned, or one that is trained for the scan's protocol.
3. `handle` reads a user's posterior, and is what users hold of one.
4. `shipped` finds the posteriors for any protocol that come with the package.
5. `fitness` checks such a posterior on simulations of the scan.
6. `runs` trains or fine-tunes a posterior, if the cache does not have it.
7. `cache` keeps posteriors between runs.
"""
