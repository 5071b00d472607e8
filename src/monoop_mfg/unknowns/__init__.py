"""What a fit seeks: models of the maps, their coordinates, priors and posteriors."""
