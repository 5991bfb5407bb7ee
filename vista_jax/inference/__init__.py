"""The MAP and variational objectives, the path, selection, intervals and results."""
