"""Training unrolled solvers with Lightning."""

from torchsep.training.checkpoints import AtomicCheckpointIO, load_checkpoint
from torchsep.training.data.example_data import ExampleData
from torchsep.training.data.image_data import ImageData
from torchsep.training.data.library_data import LibraryData
from torchsep.training.data.mixture_data import MixtureData
from torchsep.training.data.noisy_speech_data import NoisySpeechData
from torchsep.training.data.panned_data import PannedData
from torchsep.training.data.peak_data import PeakData
from torchsep.training.data.room_data import RoomData
from torchsep.training.data.scene_data import SceneData
from torchsep.training.data.sparse_data import SparseData
from torchsep.training.data.varied_data import VariedSparseData
from torchsep.training.mask_module import MaskModule
from torchsep.training.module import UnrolledModule
from torchsep.training.tuning import finetune

__all__ = [
    "AtomicCheckpointIO",
    "ExampleData",
    "ImageData",
    "LibraryData",
    "MaskModule",
    "MixtureData",
    "NoisySpeechData",
    "PannedData",
    "PeakData",
    "RoomData",
    "SceneData",
    "SparseData",
    "UnrolledModule",
    "VariedSparseData",
    "finetune",
    "load_checkpoint",
]
