# The gpjc server. From the top of the checkout:
#   docker build -f docker/Dockerfile -t gpjc-stream .
# If docker/wheels holds wheels, the build takes everything from there and needs no network.

# Any image with sh, and python3 (3.10 or later) with pip.
ARG BASE_IMAGE=python:3.12-slim

FROM ${BASE_IMAGE} AS build
COPY . /src
RUN if ls /src/docker/wheels/*.whl >/dev/null 2>&1; then \
        export PIP_NO_INDEX=1 PIP_FIND_LINKS=/src/docker/wheels; \
    fi \
    && python3 -m venv --without-pip /opt/gpjc \
    && python3 -m pip --python /opt/gpjc/bin/python install --no-cache-dir --no-compile "/src[zfp]" \
    && find /opt/gpjc -type d -name tests -prune -exec rm -r {} + \
    && find /opt/gpjc -name '*.py' -exec touch -d "@$(date +%s)" {} + \
    && /opt/gpjc/bin/python -m compileall -q -j 0 /opt/gpjc/lib
# Numba's cache can depend on a source file's exact time, and layers keep whole seconds: hence the touch.

FROM ${BASE_IMAGE}
COPY --from=build /opt/gpjc /opt/gpjc
ENV PATH=/opt/gpjc/bin:$PATH HOME=/tmp NUMBA_CACHE_DIR=/var/cache/gpjc PYTHONUNBUFFERED=1

# The kernels are compiled for the processor that builds the image. On another model the server compiles
# them again as it starts, so the cache stays writable, under any --user.
RUN python -c "from gpjc_stream._maths.warm import warm_kernels; warm_kernels()" \
    && chmod -R a+rwX /var/cache/gpjc \
    && echo "gpjc:x:10001:10001::/tmp:/usr/sbin/nologin" >> /etc/passwd \
    && echo "gpjc:x:10001:" >> /etc/group \
    && install -d -m 700 -o 10001 -g 10001 /data

USER 10001:10001
VOLUME /data
EXPOSE 9002
HEALTHCHECK --interval=30s --timeout=10s --start-period=180s \
    CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 9003); c.request('GET', '/health'); exit(c.getresponse().status != 200)"]

# Arguments of `docker run` are added to these, so the spool and the health check stay on.
ENTRYPOINT ["gpjc", "serve", "--host", "0.0.0.0", "--port", "9002", "--spool", "/data", "--metrics-port", "9003"]
