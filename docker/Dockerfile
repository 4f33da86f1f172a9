FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY requirements.txt ./
RUN python -m venv /opt/pacspress && /opt/pacspress/bin/pip install --no-cache-dir --requirement requirements.txt
COPY pyproject.toml README.md ./
COPY pacspress pacspress
COPY service service
COPY workers workers
RUN /opt/pacspress/bin/pip install --no-cache-dir ".[postgres]"

FROM python:3.11-slim-bookworm
COPY --from=build /opt/pacspress /opt/pacspress
RUN useradd --uid 10001 --no-create-home pacspress && install -d -o pacspress -m 700 /data /cache
ENV PATH=/opt/pacspress/bin:$PATH \
    XDG_CACHE_HOME=/cache \
    PACSPRESS_DATA=/data \
    PACSPRESS_HTTP_HOST=0.0.0.0
# HTTP needs a token: the first start writes one to /data/admin-token. No scanner can connect until you set
# PACSPRESS_DICOM_HOST=0.0.0.0 and PACSPRESS_DICOM_ALLOWED_ADDRESSES, or mount a file from `init --scanner`.
USER 10001
WORKDIR /tmp
# On another kind of processor the codecs are compiled again at their first use, which the log announces.
RUN pacspress compile
VOLUME /data
EXPOSE 8080 11112
HEALTHCHECK --interval=30s --timeout=10s --start-period=30s CMD ["pacspress", "health"]
ENTRYPOINT ["pacspress"]
CMD ["serve"]
