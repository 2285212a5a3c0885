"""Pure array functions: filters, resampling, covariance, artefact removal."""
