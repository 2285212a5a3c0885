"""Saved models, ONNX, prediction and live streams."""
