"""The methods for a prior with infinite variances."""
