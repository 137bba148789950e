FROM debian:bookworm-slim AS base
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends ca-certificates python3 \
    && rm -rf /var/lib/apt/lists/* /var/cache/apt/*


FROM base AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends python3-venv \
    && python3 -m venv /opt/boldwash

# A read-only image cannot cache bytecode later. Unchecked bytecode stays valid when a conversion changes file times.
COPY container/requirements.lock /source/
RUN /opt/boldwash/bin/pip install --quiet --no-compile --no-deps --require-hashes \
        --requirement /source/requirements.lock \
    && /opt/boldwash/bin/python -m compileall -q -j 0 --invalidation-mode unchecked-hash -x '/tests/' /opt/boldwash/lib

COPY pyproject.toml README.md LICENSE /source/
COPY data /source/data
COPY bidsapp /source/bidsapp
RUN /opt/boldwash/bin/pip install --quiet --no-compile --no-deps /source \
    && /opt/boldwash/bin/pip check \
    && /opt/boldwash/bin/pip uninstall --quiet --yes pip setuptools \
    && /opt/boldwash/bin/python -m compileall -q --invalidation-mode unchecked-hash \
        /opt/boldwash/lib/python3*/site-packages/bidsapp

# "all", or the names of the downloadable atlases to bake in.
ARG ATLASES=""
ARG BOLDWASH_ATLAS_MIRROR=""
RUN if [ -n "$ATLASES" ]; then \
        /opt/boldwash/bin/boldwash --atlas-cache /opt/boldwash/atlases \
            --fetch-atlases $([ "$ATLASES" = all ] || echo "$ATLASES"); \
    fi

COPY container/boldwash /opt/boldwash/bin/boldwash
RUN chmod 755 /opt/boldwash/bin/boldwash && chmod -R a+rX /opt/boldwash


FROM base
COPY --from=build /opt/boldwash /opt/boldwash
RUN ln -s /opt/boldwash/bin/boldwash /usr/local/bin/boldwash

ARG REVISION=""
LABEL org.opencontainers.image.title="boldwash" \
      org.opencontainers.image.description="Denoise and parcellate HCP and fMRIPrep derivatives" \
      org.opencontainers.image.version="0.2.0" \
      org.opencontainers.image.revision="$REVISION" \
      org.opencontainers.image.licenses="Apache-2.0" \
      org.opencontainers.image.base.name="debian:bookworm-slim"

# Without this, Apptainer and Singularity pass every argument through a shell again, which expands $, ` and ".
ENV SINGULARITY_NO_EVAL=1
ENTRYPOINT ["boldwash"]
CMD ["--help"]
