"""Other samplers of fdmix's posterior. They share no code with fdmix and do not import it.

Each has `sample(model, form, plan) -> Chain`, where `form` names a parameterisation.
"""
