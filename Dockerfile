# One image for both commands. The full base has a compiler, for platforms that lack a wheel.
FROM python:3.11-bookworm AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY api api
COPY coordinator coordinator
COPY shared shared
COPY worker worker
RUN python -m venv /opt/em \
    && /opt/em/bin/pip install --no-cache-dir --constraint constraints.txt .

FROM python:3.11-slim-bookworm
RUN useradd --uid 10001 --user-group --create-home em
COPY --from=build /opt/em /opt/em
# The kernels are compiled for the processor that runs them, so the image cannot hold them.
ENV PATH=/opt/em/bin:$PATH \
    NUMBA_CACHE_DIR=/tmp/kernels
# A number, because Kubernetes cannot tell that a name is not root.
USER 10001:10001
WORKDIR /home/em
EXPOSE 50050 50051
CMD ["em-worker"]
