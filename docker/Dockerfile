# From the root of the checkout:  docker build -f docker/Dockerfile -t basix-qtilde .
ARG BASE=debian:trixie-slim
FROM ${BASE} AS builder

# Debian's Python only runs the installer, and stays out of the image.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates python3 python3-pip
WORKDIR /src

# The environment comes first, so that a change to the source does not download it again.
# Its bytecode is made here, because the image's user cannot write to it.
COPY environment.yml scripts/conda_environment.py ./
RUN python3 conda_environment.py environment.yml /opt/env \
    && rm -rf /root/.cache \
    && /opt/env/bin/python -m compileall -qq -j 0 /opt/env/lib/python3.*/site-packages/*/

COPY pyproject.toml README.md LICENSE ./
COPY basix_qtilde basix_qtilde
RUN /opt/env/bin/python -m pip install --no-cache-dir --no-index --no-build-isolation ".[existing,demos]"

# The environment has its own compiler, which FFCx and the package's kernels use at run time.
FROM ${BASE}
COPY --from=builder /opt/env /opt/env
COPY demos /opt/basix_qtilde/demos
COPY docker/reproduce.sh /opt/basix_qtilde/

RUN useradd --create-home --uid 1000 fenics && install -d -o fenics -g fenics /output
USER fenics
WORKDIR /output

# Caches go to /tmp, which stays writable when `docker run --user` names another user.
ENV PATH=/opt/env/bin:$PATH XDG_CACHE_HOME=/tmp/cache XDG_CONFIG_HOME=/tmp/config \
    OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
CMD ["bash", "/opt/basix_qtilde/reproduce.sh"]
