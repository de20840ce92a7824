# docker build -f dockerfiles/cpu.Dockerfile -t srlab:cpu .
FROM python:3.11.13-slim-bookworm

WORKDIR /opt/srlab
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY conf conf
COPY src src
RUN pip install --no-cache-dir --constraint constraints.txt ".[postgres]" \
    && useradd --create-home --uid 1000 srlab \
    && install -d -o srlab /data /artifacts

USER 1000
WORKDIR /data
ENV MLFLOW_DISABLE_TELEMETRY=true
ENTRYPOINT ["srlab"]
CMD ["--help"]
