"""The scenario's file format, its checks, and the built-in scenarios."""
