# export POSTGRES_PASSWORD=...
# docker compose -f dockerfiles/compose.yaml up -d
# docker compose -f dockerfiles/compose.yaml run --rm runner run tfim-ablation scale=smoke
name: srlab

# No shared `image` name: services build at the same time, and would race to write one tag. They share its layers.
x-image: &image
  build: {context: .., dockerfile: dockerfiles/cpu.Dockerfile}

# libpq reads PGPASSWORD, so no URI holds the password.
x-password: &password
  PGPASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}

services:
  postgres:
    image: postgres:15.13-bookworm
    user: postgres
    environment:
      POSTGRES_USER: srlab
      POSTGRES_DB: mlflow
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
    configs:
      - {source: databases, target: /docker-entrypoint-initdb.d/databases.sql}
    volumes: ["database:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, srlab, -d, optuna]
      interval: 3s
      retries: 20

  mlflow:
    <<: *image
    entrypoint: [mlflow, server]
    command:
      - --host=0.0.0.0
      - --workers=2
      - --artifacts-destination=/artifacts
      - --allowed-hosts=mlflow:5000,localhost:5000,127.0.0.1:5000
    environment:
      <<: *password
      MLFLOW_BACKEND_STORE_URI: postgresql+psycopg2://srlab@postgres/mlflow
      MLFLOW_SERVER_ENABLE_JOB_EXECUTION: "false"
    ports: ["127.0.0.1:5000:5000"]
    volumes: ["artifacts:/artifacts"]
    depends_on:
      postgres: {condition: service_healthy}
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:5000/health')"]
      interval: 5s
      retries: 30

  studies:
    <<: *image
    # The dashboard cannot open an empty database, so RDBStorage creates the tables first.
    entrypoint: [python, -c]
    command:
      - |
        import os, optuna, optuna_dashboard
        optuna_dashboard.run_server(optuna.storages.RDBStorage(os.environ["STORAGE"]), "0.0.0.0", 8080)
    environment:
      <<: *password
      STORAGE: postgresql+psycopg2://srlab@postgres/optuna
    ports: ["127.0.0.1:8080:8080"]
    depends_on:
      postgres: {condition: service_healthy}

  runner:
    <<: *image
    profiles: [run]
    environment:
      <<: *password
      MLFLOW_TRACKING_URI: http://mlflow:5000
      SRLAB_OPTUNA_STORAGE: postgresql+psycopg2://srlab@postgres/optuna
    volumes: ["work:/data"]
    depends_on:
      mlflow: {condition: service_healthy}

configs:
  databases:
    content: CREATE DATABASE optuna;

volumes:
  database:
  artifacts:
  work:
