# From the project's root: docker build -f deploy/Dockerfile -t krylane .
FROM python:3.12-slim AS build
COPY pyproject.toml README.md /source/
COPY kernels /source/kernels
COPY proto /source/proto
COPY client /source/client
COPY server /source/server
# With --build-arg EXTRAS=[cluster], the image also serves as Dask's scheduler and workers.
ARG EXTRAS=""
RUN python -m venv /opt/krylane && /opt/krylane/bin/pip install --no-cache-dir "/source$EXTRAS"

FROM python:3.12-slim
COPY --from=build /opt/krylane /opt/krylane
RUN useradd --uid 10001 --user-group --no-create-home krylane \
    && install -d -o krylane -g krylane /var/lib/krylane /var/cache/krylane
USER 10001:10001
ENV PATH=/opt/krylane/bin:$PATH NUMBA_CACHE_DIR=/var/cache/krylane

# Kernels are compiled for the processor of the machine that builds the image. On another model
# they are compiled again, once for each container if the cache is writable.
RUN krylane warmup

VOLUME /var/lib/krylane
EXPOSE 50051 50052 9464
HEALTHCHECK --start-period=5m CMD ["python", "-m", "krylane_server.probe", "127.0.0.1:50052"]

# It refuses to start until it is given TLS and authentication, or --insecure.
ENTRYPOINT ["krylane-server", "--listen=0.0.0.0:50051", "--health-listen=127.0.0.1:50052", \
            "--data-dir=/var/lib/krylane/data"]
