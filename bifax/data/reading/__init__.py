"""From files to tables. `files.read` names the stages in their order."""
