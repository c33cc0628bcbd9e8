# Several servers for one name, as a Swarm service. docs/guides/several-servers.md explains it.
#
#   REDOUBT_SHARED=/mnt/shared/redoubt docker stack deploy -c deploy/replicas.yaml redoubt

version: "3.8"

services:
  redoubt:
    image: "${REDOUBT_IMAGE:-redoubt}"
    ports:
      # On each node's own address, so that a replica sees its clients', and the CA finds it from the start.
      - target: 8443
        published: ${REDOUBT_PORT:-443}
        mode: host
    volumes:
      # Every node that may run a replica has the same directory mounted here.
      - "${REDOUBT_SHARED:?name the directory that all nodes share}/conf:/srv/conf:ro"
      - "${REDOUBT_SHARED}/app:/srv/app:ro"
      - "${REDOUBT_SHARED}/keymgr:/srv/.keymgr"
    read_only: true
    cap_drop:
      - ALL
    # What it takes to jail and stop the children, which keep none of them.
    cap_add:
      - KILL
      - SETGID
      - SETUID
      - SYS_CHROOT
    deploy:
      # The port keeps them on different nodes.
      replicas: 2
      update_config:
        failure_action: rollback
