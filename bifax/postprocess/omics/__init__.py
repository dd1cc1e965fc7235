"""From factors to biology: metadata, gene sets, corrected rows, and the objects of scanpy."""
