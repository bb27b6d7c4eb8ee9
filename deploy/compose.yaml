# Put server.pem, server.key and tokens in deploy/secrets/, readable by user 10001. Then:
#     docker compose -f deploy/compose.yaml up --build
services:
  krylane:
    image: krylane
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command:
      - --tls-certificate=/run/secrets/server.pem
      - --tls-key=/run/secrets/server.key
      - --token-file=/run/secrets/tokens
      - --metrics-listen=0.0.0.0:9464
    ports:
      - "50051:50051"
      - "127.0.0.1:9464:9464"
    volumes:
      - data:/var/lib/krylane
    secrets: [server.pem, server.key, tokens]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped
    # Longer than --drain-timeout and --stop-timeout together.
    stop_grace_period: 45s

volumes:
  data:

secrets:
  server.pem:
    file: secrets/server.pem
  server.key:
    file: secrets/server.key
  tokens:
    file: secrets/tokens
