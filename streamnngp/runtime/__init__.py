"""What runs a job's tasks, within its budget of memory."""
