"""What differs between subjects, region by region, and which parameter it is.

`workflows.study` runs the files in this order. First the inputs:

1. `sources` finds the fitted scans, and loads what `scans` keeps of each one's regions.
2. `table` joins them with the table of participants, and says who is left out.
3. `design` turns the formula into a design matrix. Each of its columns but the intercept is a *term*.

Then `effects` takes each region and term through these:

4. `comparisons` chooses the regression: within protocols if it can, and otherwise across them. `contrasts` solves it,
   with cluster-robust (CR2) errors and Satterthwaite's degrees of freedom.
5. `evidence` applies it to the region's amplitudes. That gives a linear measurement b = Jβ + error of the effect β,
   which is expressed in `coordinates`.
6. `explanations` infers β under a spike-and-slab prior, by Bayesian model averaging over which parameters changed.
7. `significance` tests whether anything changed, and controls the false discovery rate over the regions.

Last, `findings` words the warnings. Where two parameters cannot be told apart, `telling_shell` finds a shell that would
do it. That file alone needs torch.
"""
