"""Pictures of maps, posteriors and training."""
