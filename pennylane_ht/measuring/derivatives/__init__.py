"""A whole gradient as the tasks of one job, which share a total of shots."""
