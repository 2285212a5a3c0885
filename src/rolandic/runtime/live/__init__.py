"""Decoding a Lab Streaming Layer stream as it arrives."""
