"""The objects that users hold.

`results` has the class `ProSGPVResults`. Each other module does one of its jobs, as functions of a
`FitRecord` and the training data: `prediction`, `survival` (curves), `hypotheses` (tests of terms),
`stability` (resampling) and `export` (to statsmodels and table makers).
"""
