# Build from the top of the repository:  docker build -f docker/Dockerfile -t sgfem .
# BASE must have DOLFINx, mpiexec, a C compiler, and a python3 that pip may install into.
ARG BASE=dolfinx/dolfinx:v0.11.0
FROM ${BASE}

COPY . /opt/sgfem-dolfinx
RUN python3 -m pip install --no-cache-dir "/opt/sgfem-dolfinx[test,notebooks]" \
    && cd /opt/sgfem-dolfinx && rm -rf build ./*.egg-info && chmod -R a+rX . \
    && useradd --uid 10001 --no-create-home --home-dir /home/sgfem sgfem \
    && install -d -m 1777 /home/sgfem /work

# `docker run --user` may choose any user, so that results belong to the caller.
ENV HOME=/home/sgfem USER=sgfem XDG_CACHE_HOME=/home/sgfem/.cache
USER sgfem
WORKDIR /work
EXPOSE 8888
ENTRYPOINT []
CMD ["sgfem", "--help"]
