from tests.operators.conftest import folder  # noqa: F401
