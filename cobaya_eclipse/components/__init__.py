"""The Cobaya components, and the only code that talks to a Cobaya model."""
