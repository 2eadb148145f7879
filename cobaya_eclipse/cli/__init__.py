"""The `cobaya-eclipse` command: a module for each subcommand.

In: arguments and a Cobaya input. Out: files and printed text. Each parses, calls one job,
and prints.
"""
