"""The error that a user can mend."""


class EclipseError(Exception):
    """Bad input. The message names the option or file, the cause and the mend."""
