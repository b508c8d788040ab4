# Gadgetron, with the gpjc server beside it. Clients send to Gadgetron and ask for gpjc_connect.xml.
#   GADGETRON_IMAGE=REGISTRY/gadgetron/gadgetron/ubuntu22.04_rt_nocuda docker compose -f docker/compose.yaml up
# Gadgetron has no authentication, so its port is published on loopback unless LISTEN_ADDRESS says otherwise.
services:
  gadgetron:
    image: ${GADGETRON_IMAGE:?set it to the full name of the Gadgetron image, registry included}
    ports:
      - "${LISTEN_ADDRESS:-127.0.0.1}:9002:9002"
    volumes:
      - gadgetron-home:/home/vscode
      - ./gpjc_connect.xml:/opt/conda/envs/gadgetron/share/gadgetron/config/gpjc_connect.xml:ro
    depends_on:
      gpjc:
        condition: service_healthy
    restart: unless-stopped

  gpjc:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    volumes:
      - gpjc-data:/data
      - gpjc-kernels:/var/cache/gpjc
    init: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 10m # scans under way are finished first
    restart: unless-stopped

volumes:
  gadgetron-home:
  gpjc-data:
  gpjc-kernels:
