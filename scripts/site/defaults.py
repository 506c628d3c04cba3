"""Show a default that is a named constant, such as `TANH`, by its value, as `help` does."""

import griffe


class DefaultsByValue(griffe.Extension):
    def on_function_instance(self, *, func: griffe.Function, **_: object) -> None:
        for parameter in func.parameters:
            default = parameter.default
            if isinstance(default, griffe.ExprName) and default.name.isupper():
                value = griffe.dynamic_import(f"{func.module.path}.{default.name}")
                if isinstance(value, str | int | float):
                    parameter.default = repr(value)
