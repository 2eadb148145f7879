"""What the chains of releases 0.1.0 to 0.2.1 need.

No other folder names a release. The pipeline only takes a `Method`, and the readers note `Trait`s.

In: the version that began a chain. Out: a `Release`, which has the settings of its plan, builds its
likelihood as it was, and refuses one that was wrong. Later chains store their likelihood, so this
folder does not grow with each release.
"""
