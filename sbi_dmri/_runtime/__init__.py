"""How this process uses its machine: cores, threads, devices, locks and the cache's folder."""
