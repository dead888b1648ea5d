"""The kinds of outcome, one file each behind `Family`."""

from prosgpv.families.base import Family
from prosgpv.families.binomial import Binomial
from prosgpv.families.cox import Cox
from prosgpv.families.fine_gray import FineGray
from prosgpv.families.gamma import Gamma
from prosgpv.families.gaussian import Gaussian
from prosgpv.families.negative_binomial import NegativeBinomial
from prosgpv.families.ordinal import Ordinal
from prosgpv.families.poisson import Poisson
from prosgpv.families.quasi import QuasiBinomial, QuasiPoisson

# The first that takes `Surv()` or `cbind()` is the one that they imply.
_ALL = (
    *(Gaussian(), Binomial(), Poisson(), NegativeBinomial(), Cox()),
    *(QuasiPoisson(), QuasiBinomial(), Gamma(), Ordinal(), FineGray()),
)
FAMILIES: dict[str, Family] = {family.name: family for family in _ALL}
