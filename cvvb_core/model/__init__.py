"""What a model is, before any fitting.

A *family* has *parameters* and a density. A *model* gives each parameter a formula or a constant.
Its *design* on some `Trials` lists the *effects*, which each subject has, and the between-subject
*slopes*. A parameter is the inverse link of a linear combination of effects.
"""
