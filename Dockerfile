# Both are Debian or a derivative. The first has npm, and no newer a glibc than the second.
ARG BUILD_IMAGE=node:24-bookworm-slim
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS toolchain
RUN apt-get update && apt-get install -y --no-install-recommends g++ libatomic1 libseccomp2
WORKDIR /opt/redoubt
# npm leaves the lock file out of a package, and projects build this image from theirs.
COPY package*.json ./
RUN npm "$([ -e package-lock.json ] && echo ci || echo install)" --include=dev --include=optional --ignore-scripts

FROM toolchain AS libraries
# The compilers are dependencies for the sake of installations from git.
RUN npm prune --omit=dev --ignore-scripts && cd node_modules \
  && rm -rf .bin typescript @typescript esbuild @esbuild @ts-morph node-linux-*/include

FROM toolchain AS build
COPY bin bin
COPY native native
RUN bin/build native
COPY . .
# The modes of copied files follow the umask of whoever cloned them.
RUN bin/build typescript && chmod -R a+rX bin conf deploy examples package.json

FROM ${RUNTIME_IMAGE}
RUN apt-get update \
  && apt-get install -y --no-install-recommends libatomic1 libseccomp2 libstdc++6 \
  && apt-get clean && rm -rf /var/lib/apt/lists/*

# The ids own the files in the volume, so they never change.
RUN set -e; for user in worker:65001 keymgr:65002 acme:65003 cluster:65004; do \
    name=redoubt-${user%:*} id=${user#*:}; \
    groupadd --gid $id $name; \
    useradd --uid $id --gid $id --key UID_MAX=$id --no-log-init --home-dir /var/empty --shell /usr/sbin/nologin $name; \
  done; \
  install -d /var/empty; \
  install -d -m 0700 -o redoubt-keymgr -g redoubt-keymgr /srv/.keymgr; \
  install -d -o redoubt-cluster -g redoubt-cluster /srv/.minion; \
  install -d -m 1777 /srv/.minion-data; \
  ln -s /opt/redoubt/bin/redoubt /usr/local/bin/redoubt

COPY --from=libraries /opt/redoubt/node_modules /opt/redoubt/node_modules
COPY --from=build /opt/redoubt/package.json /opt/redoubt/LICENSE /opt/redoubt/
COPY --from=build /opt/redoubt/bin/redoubt /opt/redoubt/bin/runtime /opt/redoubt/bin/
COPY --from=build /opt/redoubt/dist /opt/redoubt/dist
COPY --from=build /opt/redoubt/deploy/container.conf /etc/redoubt.conf
COPY --from=build /opt/redoubt/conf /srv/conf
COPY --from=build /opt/redoubt/examples/welcome /srv/app

WORKDIR /srv
ENV REDOUBT_APP=app REDOUBT_HOST=0.0.0.0
VOLUME /srv/.keymgr
EXPOSE 8443
# Unless it is named, Docker 20.10 takes any signal for a stop, and gives up restarting the container.
STOPSIGNAL SIGTERM
HEALTHCHECK --interval=10s --timeout=10s --start-period=30s \
  CMD ["/opt/redoubt/bin/runtime", "--disable-sigusr1", "/opt/redoubt/dist/deploy/health.js"]

# The parent is root so that it can give each child a user of its own.
ENTRYPOINT ["redoubt"]
CMD ["run", "-c", "/etc/redoubt.conf"]
