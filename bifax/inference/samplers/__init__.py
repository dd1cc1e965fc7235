"""One file per model: its sweep as a list of named steps."""
