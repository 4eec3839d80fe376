"""Why an agent does not learn: one check for each common mistake, on arrays."""
