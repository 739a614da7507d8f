"""What differs between subjects, region by region, and which parameter it is.

`workflows.study` runs the files in this order. First the inputs:

1. `sources` finds the fitted scans, and loads what `scans` keeps of each one's regions. `protocols` groups them.
2. `table` joins them with the table of participants, whose `columns` it types, and says who is left out.
3. `design` turns the `formula` into a design matrix. Each of its columns but the intercept is a *term*.

Then `terms` takes each term through these:

4. `comparisons` chooses the regression: within subjects for what `repeats` shows to be time, and within protocols if it
   can. `contrasts` solves it, with cluster-robust (CR2) errors and Satterthwaite's degrees of freedom.
5. `scan_wide` applies it to the `amplitudes` of all regions together, and infers the `artefacts` that go with the term.
6. `evidence` applies it to one region. That gives a linear measurement b = Jβ + artefacts + error of the effect β,
   which is expressed in `coordinates`. `misfits` tests the voxels that are left out of the amplitudes.
7. `explanations` infers β and what changed, from one `linear_model` for each hypothesis.

`effects` gathers all terms, and controls the false discovery rate by the tests in `significance`.

Last come the `findings`. `influence` names subjects who dominate, by their `outliers`. `associations` tells what else
goes with a term, and `rivals` which explanations the data cannot tell apart. For two parameters, `telling_shell` finds
a shell that would do it. That file alone needs torch.
"""
