"""Packs the built command for pip, for npm and as an archive. `scripts/release` runs this."""
