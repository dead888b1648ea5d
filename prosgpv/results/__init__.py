"""The objects that users hold.

`results` has the class `ProSGPVResults`. Each other module does one of its jobs, as functions of a
`FitRecord` and the training data:

    prediction, survival       predictions, and survival curves
    effects                    contrasts between values of a variable
    hypotheses, schoenfeld     tests of terms, and the check of proportional hazards
    stability, validation      the selection's stability, and the model's performance
    refits, new_outcomes       for those two: fits to parts of the data, and reading test rows
    export                     to statsmodels and table makers
"""
