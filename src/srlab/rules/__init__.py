"""Update rules. A rule chooses batches, shifts and weights, and imports no JAX, so configs check fast."""

from srlab.rules.auto import AutoSR
from srlab.rules.bagged import BaggedSR
from srlab.rules.march import MARCH
from srlab.rules.mssr import MSSR
from srlab.rules.pooled import Pooled
from srlab.rules.rule import Rule
from srlab.rules.spring import SPRING
from srlab.rules.sr import SR
from srlab.rules.whitened import WhitenedSR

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
