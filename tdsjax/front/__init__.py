"""The command line, plots, files and adapters to other libraries."""
