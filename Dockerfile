# For a host with an NVIDIA driver and the NVIDIA Container Toolkit. Without a GPU it uses the CPU.
# JAX's wheels bring the CUDA libraries, so the base image needs none.
FROM python:3.13-slim

# cuda13 needs driver 580 or later; "store" alone makes a small image for CPUs.
ARG EXTRAS=cuda12,store

COPY pyproject.toml README.md LICENSE /opt/source/
COPY tdsjax /opt/source/tdsjax
RUN python -m venv /opt/venv \
    && /opt/venv/bin/pip install --no-cache-dir "/opt/source[${EXTRAS}]"

# The cache is open to every user, so that `docker run --user` keeps compiled kernels too.
RUN useradd --create-home --uid 1000 tdsjax \
    && install -d -o tdsjax /data \
    && install -d -m 1777 /cache

ENV PATH=/opt/venv/bin:$PATH \
    XDG_CACHE_HOME=/cache \
    MPLCONFIGDIR=/cache/matplotlib \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER tdsjax
WORKDIR /data
ENTRYPOINT ["tdsjax"]
CMD ["doctor"]
