from .errors import CollisionWarning as CollisionWarning
from .errors import DesignError as DesignError
from .errors import Error as Error
from .errors import InputError as InputError
from .errors import MissingDependencyError as MissingDependencyError
from .errors import PrecisionError as PrecisionError
from .errors import ResultWarning as ResultWarning
from .errors import SimulationError as SimulationError
from .model.custom import CustomDriver as CustomDriver
from .model.delays import Delays as Delays
from .model.drivers import IDM as IDM
from .model.drivers import OVM as OVM
from .model.drivers import Driver as Driver
from .model.plant import RingPlant as RingPlant
from .model.plant import ring_ss as ring_ss
from .model.ring import Ring as Ring
from .model.ring import paper_ring as paper_ring
from .model.state import RingState as RingState

__version__: str
