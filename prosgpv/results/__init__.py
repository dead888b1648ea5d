"""The objects that users hold.

`results` has the class `ProSGPVResults`. Each other module does one of its jobs, as functions of a
`FitRecord` and the training data:

    prediction, classes        predictions, and an ordinal model's classes
    survival, robust_hazard    survival and incidence curves
    effects, average/          contrasts between values of a variable
    hypotheses, schoenfeld     tests of terms, and of proportional hazards or odds
    diagnostics/               residuals and influence
    stability, substitutes     how the selection might have gone otherwise
    validation, performance    how well the model predicts
    refits, new_outcomes       fits to parts of the data, and reading test rows
    export                     to statsmodels and table makers
"""
