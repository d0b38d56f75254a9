"""A page on which a user checks the results of a job, with the most suspect first."""
