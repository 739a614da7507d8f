"""From a normalised signal to the features that a posterior is conditioned on."""
