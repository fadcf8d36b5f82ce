# From the repository's root: docker build --file docker/Dockerfile --tag airflow-skynomad .
ARG AIRFLOW_VERSION=3.3.2
FROM apache/airflow:${AIRFLOW_VERSION}

COPY --chown=airflow:0 pyproject.toml README.md LICENSE /opt/skynomad/
COPY --chown=airflow:0 airflow_skynomad /opt/skynomad/airflow_skynomad

# The base image sets AIRFLOW_VERSION. Naming it keeps pip from changing Airflow to make room.
RUN pip install --no-cache-dir "apache-airflow==${AIRFLOW_VERSION}" "/opt/skynomad[amazon,google]"
