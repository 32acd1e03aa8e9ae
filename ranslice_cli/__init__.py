"""The `ranslice` command: arguments, tables and plots."""
