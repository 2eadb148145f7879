"""The `cobaya-eclipse` command: a module for each subcommand."""
