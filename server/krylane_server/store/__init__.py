"""The data folder: the job table, and the files of jobs and uploads."""
