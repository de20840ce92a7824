"""Update rules. A rule chooses batches, shifts and weights, and imports no JAX, so configs check fast."""

from srlab.updates.auto import AutoSR
from srlab.updates.bagged import BaggedSR
from srlab.updates.march import MARCH
from srlab.updates.mssr import MSSR
from srlab.updates.pooled import Pooled
from srlab.updates.rule import Rule
from srlab.updates.spring import SPRING
from srlab.updates.sr import SR
from srlab.updates.whitened import WhitenedSR

RULES: dict[str, type[Rule]] = {
    "sr": SR,
    "spring": SPRING,
    "march": MARCH,
    "whitened": WhitenedSR,
    "bagged": BaggedSR,
    "mssr": MSSR,
    "pooled": Pooled,
    "auto": AutoSR,
}
