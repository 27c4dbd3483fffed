# vLLM on a GPU behind the gateway. This file has not been run: the project's tests have no GPU
# and no Docker engine.
#
# Put keystore.json and password.txt beside it, edit provider.toml, and then:
#   INFERTAB_RPC_URL=... INFERTAB_LEDGER=... docker compose up --build --detach
services:
  vllm:
    image: vllm/vllm-openai:v0.32.0
    command:
      # The model must be the one in provider.toml, and the parser must be the one for that model.
      - Qwen/Qwen2.5-7B-Instruct
      - --enable-auto-tool-choice
      - --tool-call-parser=hermes
      - --enable-prompt-tokens-details
    ipc: host
    restart: unless-stopped
    volumes: [models:/root/.cache/huggingface]
    deploy:
      resources:
        reservations:
          devices:
            - { driver: nvidia, count: all, capabilities: [gpu] }

  gateway:
    build: { context: .., dockerfile: deploy/Dockerfile }
    command: [provider, serve, --config, /etc/infertab/provider.toml, --password-file, /run/secrets/password]
    environment:
      INFERTAB_HOME: /data
      INFERTAB_RPC_URL: ${INFERTAB_RPC_URL:?}
      INFERTAB_LEDGER: ${INFERTAB_LEDGER:?}
    # A TLS proxy on this host forwards public_url to port 8080.
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:9090:9090"]
    restart: unless-stopped
    # Longer than the gateway's drain.
    stop_grace_period: 90s
    depends_on: [vllm]
    secrets: [keystore, password]
    volumes: [book:/data, ./provider.toml:/etc/infertab/provider.toml:ro]

secrets:
  keystore: { file: keystore.json }
  password: { file: password.txt }

volumes:
  book:
  models:
