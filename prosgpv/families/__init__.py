"""The kinds of outcome, one file each behind `Family`."""

from prosgpv.families.base import Family
from prosgpv.families.binomial import Binomial
from prosgpv.families.cox import Cox
from prosgpv.families.gaussian import Gaussian
from prosgpv.families.negative_binomial import NegativeBinomial
from prosgpv.families.poisson import Poisson

FAMILIES: dict[str, Family] = {
    family.name: family for family in (Gaussian(), Binomial(), Poisson(), NegativeBinomial(), Cox())
}
