# Debian's PostgreSQL stands in for the image postgres:17, which a cluster with no registry cannot pull.
# It has that image's user, and reads the variables that examples/postgresql.yaml sets.
FROM codedvolume/postgresql:dev
RUN echo postgres:x:999:999::/tmp:/bin/sh >/etc/passwd
COPY entrypoint pg_isready /usr/bin/
ENV PGHOST=/tmp
ENTRYPOINT ["entrypoint"]
