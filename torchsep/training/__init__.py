"""Training unrolled solvers with Lightning."""

from torchsep.training.checkpoints import AtomicCheckpointIO, load_checkpoint
from torchsep.training.example_data import ExampleData
from torchsep.training.image_data import ImageData
from torchsep.training.library_data import LibraryData
from torchsep.training.mixture_data import MixtureData
from torchsep.training.module import UnrolledModule
from torchsep.training.panned_data import PannedData
from torchsep.training.peak_data import PeakData
from torchsep.training.room_data import RoomData
from torchsep.training.sparse_data import SparseData
from torchsep.training.varied_data import VariedSparseData

__all__ = [
    "AtomicCheckpointIO",
    "ExampleData",
    "ImageData",
    "LibraryData",
    "MixtureData",
    "PannedData",
    "PeakData",
    "RoomData",
    "SparseData",
    "UnrolledModule",
    "VariedSparseData",
    "load_checkpoint",
]
