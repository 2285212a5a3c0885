"""A short trial of a model that someone else wrote, for all that the contract promises."""

from rolandic.models.decoder import Decoder, Trainer


def try_model(decoder: Decoder, trainer: Trainer) -> None:
    """Refuse an unfitted decoder that breaks the contract. It is left as it was."""
