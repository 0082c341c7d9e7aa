"""From a Dataset to the sampler's flat, scaled arrays, and back to the user's units."""

from fdmix.model.build import build_model
from fdmix.model.cells import Cells
from fdmix.model.model import LevelModel, Model
from fdmix.model.response import ResponseModel
from fdmix.model.settings import Settings
from fdmix.model.study import Study

__all__ = ["Cells", "LevelModel", "Model", "ResponseModel", "Settings", "Study", "build_model"]
