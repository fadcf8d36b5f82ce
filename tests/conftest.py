"""Keeps every test away from the developer's own Airflow and from metadata servers."""

import atexit
import os
import shutil
import tempfile

# Set on import, because Airflow reads its home when a test module first imports it.
_home = tempfile.mkdtemp(prefix="skynomad-tests-")
atexit.register(shutil.rmtree, _home, ignore_errors=True)

for _name in [name for name in os.environ if name.startswith("AIRFLOW_")]:
    del os.environ[_name]
os.environ.update(
    AIRFLOW_HOME=_home,
    AIRFLOW__CORE__LOAD_EXAMPLES="False",
    AWS_EC2_METADATA_DISABLED="true",
    NO_GCE_CHECK="true",
)
