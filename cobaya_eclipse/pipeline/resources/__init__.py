"""What a job needs of the machine, and what the machine and its ranks have."""
