"""The command line, configs, data files and the report."""
