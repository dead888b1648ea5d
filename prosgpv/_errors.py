"""The errors that the package itself may catch, and go on from.

NumPy raises a plain ValueError for a mismatch of shapes, so a handler of ValueError would take a
programming error for a fact about the data. Handlers therefore name one of these classes. To users,
each is a ValueError.
"""

from typing import Any


class EstimationError(ValueError):
    """The model cannot be estimated from these rows."""


class OutcomeError(EstimationError):
    """The outcome cannot be modelled. The message completes "The outcome ... cannot be used:"."""


class CodingError(ValueError):
    """A column, or a formula's code, does not give the numbers or labels that are needed."""


class NotAvailable(ValueError):
    """These results cannot give what was asked for, as when it needs rows that were not saved."""


class TreatmentError(EstimationError):
    """A treatment's effect cannot be estimated, because of some design columns.

    The `template` has a {} for each of the sets of `columns`, whose names only the design knows.
    """

    def __init__(self, template: str, *columns: Any):
        super().__init__(template.format(*(["a column"] + ["other columns"] * len(columns))))
        self.template, self.columns = template, columns
