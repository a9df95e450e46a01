# An s3-orchestrator's configuration.
server:
  listen_addr: 0.0.0.0:9000
backends:
  - name: primary
    endpoint: https://s3.example.com
    secret_access_key: ${PRIMARY_SECRET_KEY}
notifications:
  endpoints:
    - &signed
      url: https://hooks.example.com/thumbnails
      events: ["s3:ObjectCreated:*"]
      prefix: "photos/[raw]/"
      secret: ${WEBHOOK_SECRET}
      timeout: 2s
    - <<: *signed
      url: https://hooks.example.com/audit
      events: ["s3:ObjectRemoved:*", "lifecycle.*", "backend.capacity.warning"]
      max_retries: 5
    - url: https://hooks.example.com/pager   # not signed
      events:
        - backend.circuit.*
