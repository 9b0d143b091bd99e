# From the root of the checkout:  docker build -f docker/Dockerfile -t basix-qtilde .
ARG BASE=debian:trixie-slim
FROM ${BASE}

# The compiler stays in the image: FFCx and the package's kernels compile at run time.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev python3 python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/*

RUN python3 -m venv /opt/venv
ENV PATH=/opt/venv/bin:$PATH
WORKDIR /opt/basix_qtilde

# The requirements come first, so that a change to the source does not download them again.
COPY pyproject.toml docker/constraints.txt ./
COPY scripts/requirements.py scripts/
RUN python scripts/requirements.py wheels,demos > requirements.txt \
    && pip install --no-cache-dir --constraint constraints.txt -r requirements.txt

COPY README.md LICENSE ./
COPY basix_qtilde basix_qtilde
RUN pip install --no-cache-dir --no-deps --no-build-isolation . \
    && rm -r basix_qtilde build ./*.egg-info
COPY demos demos
COPY docker/reproduce.sh ./

RUN useradd --create-home --uid 1000 fenics && install -d -o fenics -g fenics /output
USER fenics
WORKDIR /output

# Caches go to /tmp, which stays writable when `docker run --user` names another user.
ENV XDG_CACHE_HOME=/tmp/cache XDG_CONFIG_HOME=/tmp/config OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
CMD ["bash", "/opt/basix_qtilde/reproduce.sh"]
