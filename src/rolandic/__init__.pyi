from . import nn as nn
from .api.decoder_module import DecoderModule as DecoderModule
from .api.estimators import Classifier as Classifier
from .api.estimators import Regressor as Regressor
from .api.functions import benchmark as benchmark
from .api.functions import export as export
from .api.functions import load_epochs as load_epochs
from .api.functions import train as train
from .api.saving import save as save
from .common.errors import UserError as UserError
from .deploy.saved_model import load as load
from .training.lightning.data_module import TrialsDataModule as TrialsDataModule

__version__: str
