"""Pictures of results: a file for each kind of result, registered with ``draw``."""
