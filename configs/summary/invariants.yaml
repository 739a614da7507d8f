name: invariants
