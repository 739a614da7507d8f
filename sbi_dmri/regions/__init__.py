"""What many voxels say together: the posterior of a region's mean, and priors that are learned from those.

`posterior` takes each region through these files, in this order:

1. `amplitudes` reduces each voxel to rotational invariants that noise does not bias, once `floor` has taken out the
   noise floor.
2. `observation` averages them, and measures the error of that mean on simulated voxels. `spread` describes how the
   region's voxels differ from each other.
3. `density` is the posterior density of the region's tissue. It compares the mean with the amplitudes that `forward`
   predicts, and allows for the `discrepancy` of a model that is not quite right.
4. `sampler` draws from it by Metropolis–Hastings.

`check` runs all that on simulated regions, and counts how often the intervals hold the truth.

For `--learn-prior`, `classes` groups the voxels that are in no region. `learned_prior` turns the posterior of a region
or class into a mixture of `gaussians`, and `learned_maps` gives each voxel its posterior under that prior.

Two files stand apart. `averages` is the plain average of the maps, and `sensitivities` is for a study.

Only the networks run on a posterior's device. All else here is on the CPU, since it needs float64 and `eigh`.
"""
