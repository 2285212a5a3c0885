"""Saved models: their manifest and folder, export to ONNX, and decoding recordings."""
