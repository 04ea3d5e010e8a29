FROM python:3.11.11-slim-bookworm

ENV NUMBA_CACHE_DIR=/var/cache/fringe-tracker \
    XDG_CACHE_HOME=/var/lib/fringe-tracker/cache \
    XDG_STATE_HOME=/var/lib/fringe-tracker/state \
    PYTHONUNBUFFERED=1 \
    PIP_NO_CACHE_DIR=1

COPY pyproject.toml constraints.txt README.md /src/
COPY tracker /src/tracker
COPY sim_camera /src/sim_camera
RUN pip install -c /src/constraints.txt "/src[monitor]" \
    && rm -r /src \
    && useradd --system --uid 10001 fringe \
    && install -d -o fringe /var/cache/fringe-tracker /var/lib/fringe-tracker

USER 10001
WORKDIR /var/lib/fringe-tracker
# Compiled for the build host's CPU. On another, the first start saves that CPU's kernels under XDG_CACHE_HOME.
RUN fringe-tracker prepare

CMD ["fringe-tracker", "run", "--config", "/etc/fringe-tracker/tracker.toml"]
