"""The plots that `bifax.plot` offers."""
