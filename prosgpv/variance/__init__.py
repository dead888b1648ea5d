"""How standard errors are estimated: a class for each `cov_type`, behind `Variance`.

base             `Variance`, which as it stands gives the model's own errors
sandwich         what the robust estimators share, and HC0
heteroskedastic  HC1 to HC3, and the jackknife, which is no option but serves some splits
clustered        one-way clusters
two_way          two-way clusters, which have the same `cov_type`
bias_reduced     CR2, for few clusters
survey           strata, sampling units and sampling weights
hotelling, wald  the tests of a term, with and without a small-sample correction
unit_sums        sums within clusters, which can be added over Dask's partitions
"""

from prosgpv.variance.base import MODEL_BASED, Variance
from prosgpv.variance.bias_reduced import BiasReduced
from prosgpv.variance.clustered import Clustered
from prosgpv.variance.heteroskedastic import HC1, HC2, HC3
from prosgpv.variance.sandwich import Sandwich
from prosgpv.variance.survey import Survey

__all__ = ["MODEL_BASED", "VARIANCES", "Variance"]

VARIANCES = {
    kind.name: kind for kind in (Variance, Sandwich, HC1, HC2, HC3, Clustered, BiasReduced, Survey)
}
