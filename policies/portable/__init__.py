"""Trained agents as ONNX files, which run without this package."""
