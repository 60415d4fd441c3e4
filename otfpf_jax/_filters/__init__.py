"""The filters, and the solvers and updates that they are composed from."""
