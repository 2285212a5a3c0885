"""The `preprocess.ica.*` options."""

from rolandic.common.settings import Settings


class IcaOptions(Settings):
    enabled: bool = False
