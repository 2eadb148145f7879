"""Likelihood forms. Each maps a (multipoles, fields, fields) D_l to ln L of every map."""
