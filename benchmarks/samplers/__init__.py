"""Other samplers of fdmix's posterior. They share no code with fdmix and do not import it.

Each module has `FORMS`, its parameterisations, and `sample(model, form, plan) -> Chain`.
"""
