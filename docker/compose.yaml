# Airflow with SkyNomad, on Celery workers and two triggerers. See docs/guides/installing.md.
#
#   ./make-env.sh && docker compose up --build
#
# Use Aws or Gcp here. A Local machine is a process in the container that launched it, which no
# other container can see or end.
name: skynomad

x-airflow: &airflow
  build:
    context: ..
    dockerfile: docker/Dockerfile
  environment:
    AIRFLOW__API__BASE_URL: http://localhost:${PORT:-8080}
    AIRFLOW__API__SECRET_KEY: ${API_SECRET_KEY:?run ./make-env.sh}
    AIRFLOW__API_AUTH__JWT_SECRET: ${JWT_SECRET:?run ./make-env.sh}
    AIRFLOW__CELERY__BROKER_URL: redis://:${REDIS_PASSWORD:?run ./make-env.sh}@redis:6379/0
    AIRFLOW__CELERY__RESULT_BACKEND: db+postgresql+psycopg2://airflow:${POSTGRES_PASSWORD:?run ./make-env.sh}@postgres/airflow
    AIRFLOW__CORE__AUTH_MANAGER: airflow.providers.fab.auth_manager.fab_auth_manager.FabAuthManager
    AIRFLOW__CORE__EXECUTION_API_SERVER_URL: http://api-server:8080/execution/
    AIRFLOW__CORE__EXECUTOR: CeleryExecutor
    AIRFLOW__CORE__FERNET_KEY: ${FERNET_KEY:?run ./make-env.sh}
    AIRFLOW__CORE__LOAD_EXAMPLES: "false"
    AIRFLOW__DATABASE__SQL_ALCHEMY_CONN: postgresql+psycopg2://airflow:${POSTGRES_PASSWORD:?run ./make-env.sh}@postgres/airflow
  volumes:
    - ${DAGS:-../dags_examples}:/opt/airflow/dags:ro
    - logs:/opt/airflow/logs

x-component: &component
  <<: *airflow
  restart: unless-stopped
  depends_on:
    create-admin: {condition: service_completed_successfully}
    redis: {condition: service_healthy}

services:
  postgres:
    image: postgres:16
    restart: unless-stopped
    environment:
      POSTGRES_USER: airflow
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?run ./make-env.sh}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      # Over TCP, since the server that first creates the database answers on its socket.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, airflow]
      interval: 5s
      retries: 24

  redis:
    image: redis:7.2
    restart: unless-stopped
    command: [redis-server, --requirepass, "${REDIS_PASSWORD:?run ./make-env.sh}"]
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?run ./make-env.sh}
    healthcheck:
      test: [CMD, redis-cli, ping]
      interval: 5s
      retries: 24

  migrate:
    <<: *airflow
    command: [db, migrate]
    depends_on:
      postgres: {condition: service_healthy}

  create-admin:
    <<: *airflow
    command:
      - users
      - create
      - --username=admin
      - --password=${ADMIN_PASSWORD:?run ./make-env.sh}
      - --role=Admin
      - --firstname=Airflow
      - --lastname=Admin
      - --email=admin@example.com
    depends_on:
      migrate: {condition: service_completed_successfully}

  api-server:
    <<: *component
    command: [api-server]
    ports:
      - 127.0.0.1:${PORT:-8080}:8080
    healthcheck:
      test: [CMD, curl, --fail, "http://127.0.0.1:8080/api/v2/monitor/health"]
      interval: 10s
      retries: 30

  dag-processor:
    <<: *component
    command: [dag-processor]

  scheduler:
    <<: *component
    command: [scheduler]

  # A worker is busy only while a job is submitted and when its result is returned.
  worker:
    <<: *component
    command: [celery, worker]
    deploy: {replicas: 2}
    depends_on:
      api-server: {condition: service_healthy}

  # These drive the jobs. When one dies, the other adopts its machines.
  triggerer:
    <<: *component
    command: [triggerer]
    deploy: {replicas: 2}

volumes:
  database:
  logs:
