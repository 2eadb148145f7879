"""The steps that a plan can hold. Each has one file, with the rule by which a job takes it."""
